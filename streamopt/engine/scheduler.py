"""The one loop that reads, counts, enforces the limits, reports progress and writes checkpoints."""

import functools
import logging
import weakref
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from streamopt.base.arrays import held_bytes
from streamopt.base.errors import InputError, OutputError
from streamopt.base.options import Progress, Resources
from streamopt.engine import process
from streamopt.engine.checkpoint import Checkpoint
from streamopt.engine.feed import Feed
from streamopt.engine.fold import Errand, Fold, Step
from streamopt.engine.ledger import Record
from streamopt.engine.statistics import Checksum
from streamopt.engine.stop import Halt
from streamopt.engine.survey import Facts, Survey
from streamopt.sources.encoding import Encoding

S = TypeVar("S")
Bounds = tuple[float | None, float | None]
_MOST_RECORDS = 1000
_LOG = logging.getLogger("streamopt")


class Search(Protocol):
    """What the scheduler asks of a solver."""

    state: Any

    def next_step(self) -> Step | None: ...
    def advance(self, summary: Any) -> None: ...
    def bounds(self) -> Bounds: ...


class Scheduler:
    def __init__(self, feed: Feed, resources: Resources, checkpoint: Checkpoint | None = None) -> None:
        self.feed, self.ledger, self.stop = feed, feed.ledger, feed.stop
        self.facts: Facts | None = None
        self.history: list[Record] = []
        self.resources, self._checkpoint = resources, checkpoint
        self._bounds: Bounds = None, None
        self._rows_before_pass = 0
        self._earlier = Record(0, 0, 0, None, None, 0)
        self._data = repr([(partition.table.name, partition.stamp) for partition in feed.dataset.partitions])
        # A cycle would keep the run's arrays alive until the next garbage collection.
        feed.watch = functools.partial(Scheduler._report, weakref.proxy(self))

    @property
    def resuming(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.saved is not None

    @property
    def rows(self) -> int | None:
        """The rows that a whole pass delivers, if known."""
        return self.facts.rows if self.facts and self.facts.complete else self.feed.dataset.rows

    def survey(
        self,
        guests: list[Fold[Any]],
        booked: Fold[Any] | None = None,
        *,
        may_spool: bool = True,
        settled: Encoding | None = None,
    ) -> tuple[Facts, list[Any]]:
        """The first pass: the facts, and the guests' summaries of the raw blocks.

        If it is cut short, what it saw is returned as long as that can give a model.
        """
        dataset, plan = self.feed.dataset, self.feed.plan
        folds: list[Fold[Any]] = [*guests, Checksum()] if self._checkpoint else guests
        survey = Survey(dataset, folds, booked, plan.solver_bytes / (plan.workers + 1))
        try:
            self._begin_pass()
            found = self.feed.run(survey, raw=True, may_spool=may_spool)
            facts = survey.facts(found, dataset, True, settled)
        except Halt as halt:
            if halt.partial is None or self.resuming:
                raise
            try:
                facts = survey.facts(found := halt.partial, dataset, False, settled)
            except InputError:
                raise halt from None
        if self._checkpoint:
            self._data = f"{found.guests[len(guests)]:x} of {facts.rows} rows"
        self.adopt(facts)
        process.release_freed_memory()
        return facts, found.guests[: len(guests)]

    def adopt(self, facts: Facts) -> None:
        self.facts, self.feed.encoding = facts, facts.encoding

    def run(self, step: Fold[S] | Errand[S]) -> S:
        """One step, or Halt if a limit forbids it or cuts a fold short."""
        if isinstance(step, Fold):
            self._begin_pass()
            return self.feed.run(step)
        if step.is_pass:
            self._begin_pass()
        elif self.stop.reason:
            raise self.halt()
        return step.run(self.feed)

    def drive(self, search: Search, method: str, until: Callable[[Bounds], bool] | None = None) -> str | None:
        """Step until the search ends or `until` holds. Returns the status of a limit that came first."""
        saved = self._checkpoint.resume(self._data, method) if self._checkpoint else None
        if saved is not None:
            search.state, self.history = saved
            self._bounds, self._earlier = search.bounds(), self.history[-1]
            del saved
        else:
            self._record(search, method)
        try:
            while not (until and until(self._bounds)) and (step := search.next_step()) is not None:
                # Neither the step nor its summary stays referenced here, so that the solver can free them early.
                outcome = [self.run(step)]
                del step
                search.advance(outcome.pop())
                self._record(search, method)
        except Halt as halt:
            return halt.status
        except KeyboardInterrupt:
            return "interrupted"
        return None

    def halt(self) -> Halt:
        return Halt(self.stop.reason or "interrupted")

    def _begin_pass(self) -> None:
        if self.stop.reason:
            raise self.halt()
        if self.resources.max_passes is not None and self.ledger.passes >= self.resources.max_passes:
            raise Halt("pass_limit")
        self.ledger.passes += 1
        self._rows_before_pass = self.ledger.rows

    def _record(self, search: Search, method: str) -> None:
        ledger, earlier, rss = self.ledger, self._earlier, process.current_rss()
        proves = self.facts is None or self.facts.complete
        self._bounds = search.bounds() if proves else (None, None)
        self.feed.booked = set()
        ledger.resting_bytes = held_bytes(search.state, self.feed.booked)
        ledger.hold(0)
        if len(self.history) >= _MOST_RECORDS:
            self.history = self.history[::2]
        spent = (
            earlier.passes + ledger.passes,
            earlier.scans + ledger.scans(self.rows),
            earlier.seconds + ledger.seconds,
        )
        self.history.append(Record(*spent, *self._bounds, rss))
        _LOG.info("%s, after %d passes: bounds %s to %s", method, ledger.passes, *self._bounds)
        if self._checkpoint and proves:
            try:
                self._checkpoint.write(self._data, method, search.state, self.history)
            except OutputError as error:
                self.feed.warnings.append(f"{error} The run went on, but its checkpoint is out of date.")
        process.release_freed_memory()
        self._report()

    def _report(self) -> None:
        if self.resources.progress is not None:
            ledger = self.ledger
            rows, rss = ledger.rows - self._rows_before_pass, process.current_rss()
            self.resources.progress(Progress(ledger.passes, rows, self.rows, *self._bounds, rss, ledger.seconds))
