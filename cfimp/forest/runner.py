"""Run a fit's work on threads or on Dask. Blocks of trees are added in one fixed order."""

import contextvars
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from copy import copy
from functools import partial
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from cfimp.base.errors import CfimpError
from cfimp.base.machine import cores
from cfimp.forest.blocks import Block, Growers, Job
from cfimp.forest.cluster import Cluster
from cfimp.forest.memory import BLOCK_BYTES
from cfimp.forest.settings import whole_number
from cfimp.forest.threads import parallel, wait_for

MAX_THREADS = 4096
BRIEF_BYTES = 2**20  # a block with less data ends too soon to need a thread that Ctrl-C can leave
QUEUED_BYTES = 2**25  # of small blocks' sums, which may all be under way so that no thread waits for work
# A study with more cells keeps the threads busy in each step, and has no memory to spare for two at once.
MAX_OVERLAPPED_CELLS = 5_000_000
A = TypeVar("A")
B = TypeVar("B")


def _in_order(
    submit: Callable[[Any], Any], items: Iterable[Any], ahead: int, check: Callable[[], None]
) -> Generator[Any, None, None]:
    """Yield the items' results, with at most `ahead` more under way, which bounds memory."""
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > ahead:
                yield wait_for(pending.popleft(), check)
        while pending:
            yield wait_for(pending.popleft(), check)
    finally:
        for future in pending:
            with suppress(Exception):  # a client that has gone cannot cancel
                future.cancel()


class Runner:
    """Where trees are grown and learners fitted, and whether a progress bar shows it."""

    def __init__(self, threads: int | None = None, executor: Any = None, progress: bool | str = "auto"):
        if threads is None:
            threads = min(cores(), MAX_THREADS)
        self.threads = whole_number("threads", threads, 1, MAX_THREADS)
        if executor is not None and not hasattr(executor, "nthreads"):
            raise CfimpError(f"`executor` must be a dask.distributed.Client, not {type(executor).__name__}.")
        self.executor = executor
        self._cluster = None if executor is None else Cluster(executor)
        if progress not in (True, False, "auto"):
            raise CfimpError(f'`progress` must be True, False or "auto", not {progress!r}.')
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.progress = watched if progress == "auto" else bool(progress)
        self._seats: threading.Semaphore | None = None  # in `both`: the threads that are free for trees
        self._abandoned = False

    def local(self) -> "Runner":
        """The same runner on threads, for results that outlive a Dask client."""
        return Runner(self.threads, None, self.progress)

    def __reduce__(self) -> tuple[type["Runner"], tuple[int, None, bool]]:
        return Runner, (self.threads, None, self.progress)  # a Dask client cannot be pickled

    def __copy__(self) -> "Runner":
        twin = object.__new__(Runner)  # with the client, which `__reduce__` would leave behind
        twin.__dict__.update(self.__dict__)
        return twin

    def map(self, function: Callable[[A, Any], B], shared: A, items: Sequence[Any]) -> list[B]:
        """Return ``function(shared, item)`` for each item. A cluster is sent `shared` once."""
        if (cluster := self._cluster) is None:
            with parallel(min(self.threads, len(items)) or 1) as each:
                return each(partial(function, shared), items)
        with cluster.explained():
            return list(_in_order(cluster.caller(function, shared), items, len(items), self._check))

    def both(
        self, forests: Callable[["Runner"], A], other: Callable[["Runner"], B], cells: int
    ) -> tuple[A, B]:
        """Grow `forests` behind some `other` work, whose many small steps would leave threads idle.

        The two share the threads until the other work ends. An error of the forests comes first.
        """
        if (self.threads == 1 and self._cluster is None) or cells > MAX_OVERLAPPED_CELLS:
            return forests(self), other(self)
        behind, front = copy(self), copy(self)
        front.threads = max(self.threads // 2, 1)
        behind._seats = seats = threading.Semaphore(self.threads - front.threads)
        with ThreadPoolExecutor(1) as pool:
            try:
                future = pool.submit(contextvars.copy_context().run, forests, behind)
                try:
                    rest = other(front)
                except Exception:
                    wait_for(future)
                    raise
                finally:
                    seats.release(front.threads)
                return wait_for(future), rest
            finally:
                behind._abandoned = True

    def run(self, job: Job, label: str) -> Block:
        """Return the job's sums and split counts."""
        bar = tqdm(total=job.settings.trees, desc=label, unit="tree", leave=False, disable=not self.progress)
        with bar:
            return (self._on_threads if self._cluster is None else self._on_dask)(job, bar.update)

    def _on_threads(self, job: Job, advance: Callable[[int], Any]) -> Block:
        growers, blocks = Growers(job), job.blocks()
        with closing(self._grown(growers, blocks)) as results:
            sums, splits = next(results)
            advance(len(blocks[0]))
            for block, (more_sums, more_splits) in zip(blocks[1:], results, strict=True):
                self._check()
                sums += more_sums
                splits += more_splits
                growers.take_back(more_sums)
                advance(len(block))
        return sums, splits

    def _grown(self, growers: Growers, blocks: list[range]) -> Generator[Block, None, None]:
        job = growers.job
        if self.threads == 1 and job.sample.ranks.nbytes + job.block_bytes < BRIEF_BYTES:
            yield from map(growers.grow, blocks)
            return
        # One more block in the queue keeps the threads busy, but large sums cannot spare the memory.
        ahead = self.threads - (job.block_bytes > BLOCK_BYTES / 2)
        ahead = max(ahead, min(QUEUED_BYTES // max(job.block_bytes, 1), 16 * self.threads))

        def grow(block: range) -> Block:
            with self._seats or nullcontext():
                return growers.grow(block)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                yield from _in_order(lambda block: pool.submit(grow, block), blocks, ahead, self._check)
            finally:
                growers.stop[0] = 1  # after Ctrl-C, each thread finishes only the node in hand

    def _on_dask(self, job: Job, advance: Callable[[int], Any]) -> Block:
        """A cluster with more threads than the job has blocks also shares out each block's variants."""
        cluster, blocks = self._cluster, job.blocks()
        assert cluster is not None
        with cluster.explained():
            threads = cluster.threads()
            totals = [cluster.total(share) for share in job.shares(max(threads // len(blocks), 1))]
            tasks = [(block, total) for block in blocks for total in totals]
            added = _in_order(lambda task: task[1].add(task[0]), tasks, 2 * threads, self._check)
            with closing(added):
                for (block, total), _ in zip(tasks, added, strict=True):
                    advance(len(block) * (total is totals[-1]))
            sums, splits = zip(*(total.result() for total in totals), strict=True)
        return np.concatenate(sums, axis=1), splits[0]

    def _check(self) -> None:
        """Raise the reason why the work should not go on, if there is one."""
        if self._abandoned:
            raise CancelledError
        if self._cluster is not None:
            self._cluster.check()
