"""Runs one fold over the data on this machine's threads, from the source or from the spool."""

import contextlib
import functools
import heapq
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from typing import Any, TypeVar

import numpy as np

from streamopt.base.arrays import held_bytes
from streamopt.base.errors import OptionError, OutputError, first_line
from streamopt.engine.fold import Fold, Selection
from streamopt.engine.ledger import Ledger
from streamopt.engine.plan import Plan
from streamopt.engine.spool import Chunk, ReadBuffer, Spool, has_room
from streamopt.engine.stop import Halt, Stop
from streamopt.rows import Block
from streamopt.sources.dataset import Dataset, Partition
from streamopt.sources.table import Request

S = TypeVar("S")
T = TypeVar("T")
Blocks = Generator[Block, None, None]
_WATCH_SECONDS = 0.1


class Feed:
    """`dataset.encoding` decodes the rows; `encoding`, once the survey has set it, finishes them."""

    def __init__(self, dataset: Dataset, plan: Plan, ledger: Ledger, stop: Stop) -> None:
        self.dataset, self.plan, self.ledger, self.stop = dataset, plan, ledger, stop
        self.encoding = dataset.encoding
        self.spool: Spool | None = None
        self.wants_spool = plan.demand.wants_spool
        self.warnings: list[str] = []
        # Called on the caller's thread several times a second while the workers are busy.
        self.watch: Callable[[], None] = lambda: None
        self.failed = False
        # The ids of the objects that the ledger has booked as the solver's resting state.
        self.booked: set[int] = set()
        self._one_shot = [table.name for table in dataset.tables if table.one_shot]
        self._threads = futures.ThreadPoolExecutor(plan.workers, "streamopt")
        self._filling: Spool | None = None

    def close(self) -> None:
        self.failed = True
        self._threads.shutdown(cancel_futures=True)
        if self.spool is not None:
            self.spool.close()

    @property
    def request(self) -> Request:
        plan, columns = self.plan, self.dataset.encoding.columns
        return Request(columns, plan.batch_bytes, plan.buffer_bytes, self.ledger.count_bytes, plan.demand.scratch)

    @property
    def can_shuffle(self) -> bool:
        """Whether rows can be fetched from anywhere in the data at little cost."""
        return self.spool is not None or all(table.seekable for table in self.dataset.tables)

    def require_replay(self) -> None:
        if self._one_shot and not self.wants_spool:
            raise OptionError(f"{self._one_shot[0]} can be read only once, so it needs a spool. Drop --spool none.")

    def run(self, fold: Fold[S], *, raw: bool = False, may_spool: bool = True) -> S:
        """The fold's summary, or Halt with a partial one. A `raw` fold gets unfinished and empty blocks."""
        self.dataset.check_unchanged()
        spools = self.spool is None and fold.selection is None and (may_spool or bool(self._one_shot))
        spool = self._filling = self._new_spool() if spools else None
        try:
            streams = self._from_source(fold) if self.spool is None else self._from_spool(self.spool, fold)
            outcomes = self.map(lambda stream: self._fold_stream(fold, stream, raw), streams or [_no_blocks()])
            complete = all(finished for _, finished in outcomes)
            if self._filling is not None and complete:
                self._filling.seal()
                self.spool = self._filling
        finally:
            self._filling = None
            if spool is not None and spool is not self.spool:
                spool.close()
        self.dataset.check_unchanged()
        summaries, booked = [summary for summary, _ in outcomes], set(self.booked)
        held = sum(fold.state_bytes(summary, booked) for summary in summaries)
        self.ledger.hold(held + (0 if fold.verifying or raw else held_bytes(fold, booked)))
        del outcomes
        merged = functools.reduce(fold.merge, (summaries.pop(0) for _ in range(len(summaries))))
        if not complete:
            raise Halt(self.stop.reason or "interrupted", merged)
        return merged

    def map(self, task: Callable[[T], S], items: Iterable[T]) -> list[S]:
        """`task` of each item, on the worker threads. The first failure ends the others, and is raised."""
        running = [self._threads.submit(_quietly, task, item) for item in items]
        while not all(future.done() for future in running):
            try:
                done, waiting = futures.wait(running, _WATCH_SECONDS, futures.FIRST_EXCEPTION)
                if any(future.exception() for future in done):
                    self.failed = True
                    futures.wait(running)
                elif waiting:
                    self.watch()
            except KeyboardInterrupt:
                self.stop.request()
            except BaseException:
                self.failed = True
                futures.wait(running)
                raise
        return [future.result() for future in running]

    def _fold_stream(self, fold: Fold[S], stream: Blocks, raw: bool) -> tuple[S, bool]:
        summary = fold.start()
        with contextlib.closing(stream):
            for block in stream:
                if raw:
                    pieces: Iterable[Block] = [block]
                else:
                    pieces = self.encoding.finish(block).split(fold.most_rows or len(block)) if len(block) else []
                for piece in pieces:
                    if self.failed or self.stop.reason:
                        return summary, False
                    summary = fold.absorb(summary, piece)
        return summary, True

    def _new_spool(self) -> Spool | None:
        demand = self.plan.demand
        on_disk = (demand.data_bytes or 0) - self.plan.spool_memory if self.dataset.encoding.is_dense else 0
        if self.wants_spool and on_disk > 0 and not (demand.scratch and has_room(demand.scratch, on_disk)):
            self._give_up_spool("no room is left for it")
        return Spool(self.plan.spool_memory, demand.scratch) if self.wants_spool else None

    def _give_up_spool(self, cause: str) -> None:
        trouble = f"Cannot spool in {self.plan.demand.scratch or 'a temporary folder'}: {cause}."
        if self._one_shot:
            raise OutputError(f"{trouble} {self._one_shot[0]} can be read only once; give --spool another folder.")
        if self.wants_spool:
            self.warnings.append(f"{trouble} Each pass decodes the source again; --spool DIR would be faster.")
        self.wants_spool, self._filling = False, None

    def _from_source(self, fold: Fold[Any]) -> list[Blocks]:
        selection = fold.selection
        wanted = [p for p in self.dataset.partitions if selection is None or _meets(selection, p)]
        shares = share_out(wanted, self.plan.workers)
        return [self._source_blocks(share, worker, fold) for worker, share in enumerate(shares)]

    def _source_blocks(self, partitions: Sequence[Partition], worker: int, fold: Fold[Any]) -> Blocks:
        encoding, request = self.dataset.encoding, self.request
        for partition in partitions:
            wanted = fold.selection and fold.selection.within(partition.first_id, partition.end_id)
            if wanted and partition.table.seekable and wanted.count() < partition.end_id - partition.first_id:
                blocks: Iterable[Block] = partition.take(wanted.ids(), encoding, request)
            else:
                blocks = (block for _, block in partition.read(encoding, request))
            for block in blocks:
                self.ledger.count_rows(len(block), block.rows.entries, fold.verifying)
                if (spool := self._filling) is not None and len(block):
                    try:
                        self.ledger.count_spooled(spool.add(block, worker))
                    except OSError as error:
                        self._give_up_spool(first_line(error))
                yield wanted.filter(block) if wanted else block
                if wanted and len(block) and block.ids[-1] + 1 >= wanted.stops[-1]:
                    break

    def _from_spool(self, spool: Spool, fold: Fold[Any]) -> list[Blocks]:
        chunks, selection, workers = spool.chunks, fold.selection, self.plan.workers
        if selection is not None:
            firsts, ends = np.array([(chunk.first_id, chunk.end_id) for chunk in chunks]).reshape(-1, 2).T
            met = selection.starts.searchsorted(ends) > selection.stops.searchsorted(firsts, "right")
            chunks = [chunks[place] for place in np.flatnonzero(met)]
        # Dealt in turn, so that sorted data, whose cost varies along the way, is still shared evenly.
        return [self._spool_blocks(spool, chunks[at::workers], fold) for at in range(min(workers, len(chunks)))]

    def _spool_blocks(self, spool: Spool, chunks: Sequence[Chunk], fold: Fold[Any]) -> Blocks:
        buffer = ReadBuffer()
        for chunk in chunks:
            which = None if fold.selection is None else np.flatnonzero(fold.selection.contains(spool.ids(chunk)))
            if which is None or len(which):
                block = spool.read(chunk, None if which is None or len(which) == chunk.rows else which, buffer)
                self.ledger.count_rows(len(block), block.rows.entries, fold.verifying)
                yield block


def share_out(partitions: Sequence[Partition], workers: int) -> list[list[Partition]]:
    """Each partition in turn to the least loaded worker. It is fixed in advance, so that runs repeat."""
    shares: list[list[Partition]] = [[] for _ in range(min(workers, len(partitions)))]
    loads = [(0, worker) for worker in range(len(shares))]
    for partition in partitions:
        load, worker = loads[0]
        shares[worker].append(partition)
        heapq.heapreplace(loads, (load + partition.size + 1, worker))
    return shares


def _meets(selection: Selection, partition: Partition) -> bool:
    return selection.within(partition.first_id, partition.end_id).count() > 0


def _no_blocks() -> Blocks:
    yield from ()


def _quietly(task: Callable[[T], S], item: T) -> S:
    # Overflow in a trial step is expected and dealt with; NumPy's setting is local to each thread.
    with np.errstate(all="ignore"):
        return task(item)
