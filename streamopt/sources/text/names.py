"""Column names: tidying them, and finding those that the user has spoken of."""

import fnmatch
import unicodedata
from collections.abc import Iterable


def tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().lstrip("\ufeff"))


class Mentions:
    """The names and globs in some options. Like the choice of columns, it overlooks letter case."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self.names = {tidy(piece).casefold() for pattern in patterns for piece in (pattern, *pattern.split(","))} - {""}
        self._globs = [name for name in self.names if any(sign in name for sign in "*?[")]

    def by_name(self, name: str) -> bool:
        return tidy(name).casefold() in self.names

    def __contains__(self, name: str) -> bool:
        return self.by_name(name) or any(fnmatch.fnmatchcase(name.casefold(), glob) for glob in self._globs)
