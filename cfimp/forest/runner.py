"""Run a fit's work on threads or on Dask. Blocks of trees are added in one fixed order."""

import contextvars
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from copy import copy
from functools import partial
from typing import Any, TypeVar

from cfimp.base.arguments import whole_number
from cfimp.base.errors import CfimpError
from cfimp.base.machine import cores
from cfimp.forest.blocks import Block, Growers, Job
from cfimp.forest.cluster import Cluster, Total
from cfimp.forest.memory import LARGE_BLOCK_BYTES
from cfimp.forest.progress import Progress, tree_work
from cfimp.forest.threads import parallel, wait_for, wait_while

MAX_THREADS = 4096
BRIEF_BYTES = 2**20  # a block with less data ends too soon to need a thread that Ctrl-C can leave
QUEUED_BYTES = 2**25  # of small blocks' sums, which may all be under way so that no thread waits for work
# A study with more cells keeps the threads busy in each step, and has no memory to spare for two at once.
MAX_OVERLAPPED_CELLS = 5_000_000
MIN_ABREAST_CELLS = 50_000  # with fewer, most of the work is Python's own, which threads cannot share
A = TypeVar("A")
B = TypeVar("B")


def _in_order(
    submit: Callable[[Any], Any], items: Iterable[Any], ahead: Callable[[], int], check: Callable[[], None]
) -> Generator[Any, None, None]:
    """Yield the items' results, with at most `ahead` more under way, which bounds memory. It may rise."""
    pending: deque[Any] = deque()

    def is_full() -> bool:
        return len(pending) > ahead()

    try:
        for item in items:
            pending.append(submit(item))
            while is_full() and wait_while(pending[0], is_full, check):
                yield pending.popleft().result()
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
        self._is_behind = False  # in `both`: whether a cluster must keep some threads for the other work
        self._abandoned = False
        self._parent: Runner | None = None  # of a copy, which is abandoned with it
        self._bar: Progress | None = None

    def local(self) -> "Runner":
        """The same runner on threads, for results that outlive a Dask client."""
        return self._parent.local() if self._parent else Runner(self.threads, None, self.progress)

    def __reduce__(self) -> tuple[type["Runner"], tuple[int, None, bool]]:
        return Runner, (self.threads, None, self.progress)  # a Dask client cannot be pickled

    def __copy__(self) -> "Runner":
        twin = object.__new__(Runner)  # with the client, which `__reduce__` would leave behind
        twin.__dict__.update(self.__dict__, _parent=self)
        return twin

    @contextmanager
    def showing(self, work: float) -> Iterator["Runner"]:
        """Yield a runner with a progress bar for this much work, unless this one has a bar already."""
        if self._bar is not None:
            yield self
            return
        shown = copy(self)
        shown._bar = Progress(work, self.progress)
        with closing(shown._bar):
            yield shown

    def advance(self, work: float, label: str) -> None:
        """Count some work as done, if there is a bar."""
        self._require_wanted()
        if self._bar is not None:
            self._bar.advance(work, label)

    def here(self, function: Callable[[A], B], items: Sequence[A]) -> list[B]:
        """Return ``function(item)`` for each item, from this machine's threads even if there is a cluster."""

        def heeding(item: A) -> B:
            self._require_wanted()
            return function(item)

        with parallel(min(self.threads, len(items)) or 1) as each:
            return each(heeding, items)

    def map(self, function: Callable[[A, Any], B], shared: A, items: Sequence[Any]) -> list[B]:
        """Return ``function(shared, item)`` for each item. A cluster is sent `shared` once."""
        if (cluster := self._cluster) is None:
            return self.here(partial(function, shared), items)
        with cluster.explained():
            return list(_in_order(cluster.caller(function, shared), items, lambda: len(items), self._check))

    def apart(
        self, function: Callable[[A, Any, "Runner"], B], shared: A, items: Sequence[Any]
    ) -> Iterator[B]:
        """Yield ``function(shared, item, runner)`` for each item.

        On a cluster each call is one task, which starts as soon as a worker has nothing else to do.
        """
        if (cluster := self._cluster) is None:
            return (function(shared, item, self) for item in items)
        with cluster.explained():
            tasks = list(map(cluster.caller(partial(_on_one_thread, function), shared, priority=-1), items))
        return map(cluster.explained()(partial(wait_for, check=self._check)), tasks)

    @contextmanager
    def at_once(self, passes: Sequence[Callable[["Runner"], Iterator[A]]]) -> Iterator[list[Iterator[A]]]:
        """Yield what some generator functions yield. On threads, each runs only as it is read.

        On a cluster all start now, so that the workers do not wait while the client prepares the next.
        """
        if self._cluster is None:
            yield [start(self) for start in passes]
            return
        twin = copy(self)

        def begun(start: Callable[[Runner], Iterator[A]]) -> Future[list[A]]:
            return pool.submit(contextvars.copy_context().run, lambda: list(start(twin)))

        def read(future: Future[list[A]]) -> Iterator[A]:
            yield from wait_for(future, self._check)

        with ThreadPoolExecutor(len(passes) or 1) as pool:
            try:
                yield [read(begun(start)) for start in passes]
            finally:
                twin._abandoned = True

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
        behind._is_behind = True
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
                    behind._is_behind = False
                return wait_for(future), rest
            finally:
                behind._abandoned = True

    def abreast(self, works: Sequence[Callable[["Runner"], A]], cells: int) -> list[A]:
        """Do large works two at a time, on half the threads each, so that few threads wait for Python."""
        if self.threads == 1 or self._cluster or not MIN_ABREAST_CELLS <= cells <= MAX_OVERLAPPED_CELLS // 2:
            return [work(self) for work in works]
        results = []
        for start in range(0, len(works) - 1, 2):
            pair = copy(self), copy(self)
            pair[0].threads, pair[1].threads = self.threads - self.threads // 2, self.threads // 2
            with ThreadPoolExecutor(1) as pool:
                try:
                    future = pool.submit(contextvars.copy_context().run, works[start + 1], pair[1])
                    future.add_done_callback(partial(self._lend, pair[0]))
                    results.append(works[start](pair[0]))
                    self._lend(pair[1])
                    results.append(wait_for(future))
                finally:
                    pair[1]._abandoned = True
        return results + [work(self) for work in works[len(results) :]]

    def _lend(self, twin: "Runner", *_: Any) -> None:
        twin.threads = self.threads

    def run(self, job: Job, label: str, read: Callable[[Block], A]) -> list[A]:
        """Return what `read` makes of the total of each share of the job's variants, where that lies."""
        work = tree_work(len(job.y), job.dropped.shape[1])
        with self.showing(job.settings.trees * work) as shown:

            def advance(trees: float) -> None:
                shown.advance(trees * work, label)

            if self._cluster is None:
                return list(map(read, self._on_threads(job, advance)))
            with self._cluster.explained():
                return [total.read(read) for total in self._on_dask(self._cluster, job, advance)]

    def _on_threads(self, job: Job, advance: Callable[[float], None]) -> list[Block]:
        stop, totals = bytearray(1), dict[Growers, Block]()
        shares = [Growers(share, stop) for share in job.shares(self.threads)]
        tasks = [(share, block) for block in job.blocks() for share in shares]
        with closing(self._grown(tasks, stop)) as results:
            for (share, trees), block in zip(tasks, results, strict=True):
                self._check()
                if (total := totals.setdefault(share, block)) is not block:
                    total.plus(block, in_place=True)
                    share.take_back(block)
                advance(len(trees) / len(shares))
        return list(totals.values())

    def _grown(self, tasks: list[tuple[Growers, range]], stop: bytearray) -> Generator[Block, None, None]:
        job = tasks[0][0].job
        if self.threads == 1 and job.sample.ranks.nbytes + job.block_bytes < BRIEF_BYTES:
            yield from (share.grow(block) for share, block in tasks)
            return
        # One more block in the queue keeps the threads busy, but large sums cannot spare the memory.
        ahead = self.threads - (job.block_bytes > LARGE_BLOCK_BYTES / 2)
        ahead = max(ahead, min(QUEUED_BYTES // max(job.block_bytes, 1), 16 * self.threads))

        def grow(share: Growers, block: range) -> Block:
            with self._seats or nullcontext():
                return share.grow(block)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                yield from _in_order(lambda task: pool.submit(grow, *task), tasks, lambda: ahead, self._check)
            finally:
                stop[0] = 1  # after Ctrl-C, each thread finishes only the node in hand

    def _on_dask(self, cluster: Cluster, job: Job, advance: Callable[[float], None]) -> list[Total]:
        threads = cluster.threads()
        totals = [cluster.total(share) for share in job.shares(threads)]
        tasks = [(total, block) for block in job.blocks() for total in totals]

        def ahead() -> int:
            return max(threads - threads // 4 - 2, 0) if self._is_behind else 2 * threads

        with closing(_in_order(lambda task: task[0].add(task[1]), tasks, ahead, self._check)) as added:
            for (_, block), _ in zip(tasks, added, strict=True):
                advance(len(block) / len(totals))
        return totals

    def _require_wanted(self) -> None:
        if self._abandoned:
            raise CancelledError
        if self._parent is not None:
            self._parent._require_wanted()

    def _check(self) -> None:
        """Raise the reason why the work should not go on, if there is one."""
        self._require_wanted()
        if self._cluster is not None:
            self._cluster.check()


def _on_one_thread(function: Callable[[A, Any, Runner], B], shared: A, item: Any) -> B:
    return function(shared, item, Runner(1, progress=False))
