"""The signal that ends a run early. Passes look at it between blocks, and inner solves between rounds."""

import math
import time
from typing import Any


class Stop:
    def __init__(self) -> None:
        self._deadline = math.inf
        self._reason: str | None = None

    def after(self, seconds: float | None) -> None:
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds

    def request(self, reason: str = "interrupted") -> None:
        self._reason = self._reason or reason

    @property
    def reason(self) -> str | None:
        """The status that the run ends with, or None while it may go on."""
        if self._reason is None and time.monotonic() >= self._deadline:
            self._reason = "time_limit"
        return self._reason


class Halt(Exception):
    """A limit or an interruption kept a step from being completed."""

    def __init__(self, status: str, partial: Any = None) -> None:
        self.status, self.partial = status, partial
