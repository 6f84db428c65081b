"""Run blocks of trees on threads or on Dask, and add them in one fixed order."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any

from tqdm.auto import tqdm

from cfimp.arrays import Floats
from cfimp.errors import CfimpError
from cfimp.forest.blocks import Job, run_block
from cfimp.forest.cluster import Cluster
from cfimp.forest.memory import BLOCK_BYTES
from cfimp.forest.settings import whole_number
from cfimp.machine import cores

MAX_THREADS = 4096
POLL_SECONDS = 0.1
BRIEF_BYTES = 2**20  # a block with less data ends too soon to need a thread that Ctrl-C can leave
Block = tuple[Floats, Floats]


def wait_for(future: Any, check: Callable[[], None] = lambda: None) -> Any:
    """Wait in short spells: Ctrl-C does not end a wait on Windows, nor under some libraries' handlers.

    Between them, `check` may raise the reason why the result will never come.
    """
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(POLL_SECONDS):
        check()
    return future.result()


def _in_order(
    submit: Callable[[range], Any], blocks: list[range], ahead: int, wait: Callable[[Any], Block] = wait_for
) -> Iterator[Block]:
    """Yield the blocks' results, with at most `ahead` more under way, which bounds memory."""
    pending: deque[Any] = deque()
    try:
        for block in blocks:
            pending.append(submit(block))
            if len(pending) > ahead:
                yield wait(pending.popleft())
        while pending:
            yield wait(pending.popleft())
    finally:
        for future in pending:
            with suppress(Exception):  # a client that has gone cannot cancel
                future.cancel()


class Runner:
    """Where trees are grown, and whether a progress bar shows it."""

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

    def local(self) -> "Runner":
        """The same runner on threads, for results that outlive a Dask client."""
        return Runner(self.threads, None, self.progress)

    def __reduce__(self) -> tuple[type["Runner"], tuple[int, None, bool]]:
        return Runner, (self.threads, None, self.progress)  # a Dask client cannot be pickled

    def run(self, job: Job, label: str) -> Block:
        """Return the job's sums and split counts."""
        blocks = job.blocks()
        results = self._on_threads(job, blocks) if self.executor is None else self._on_dask(job, blocks)
        bar = tqdm(total=job.settings.trees, desc=label, unit="tree", leave=False, disable=not self.progress)
        with bar, closing(results):
            sums, splits = next(results)
            sums, splits = sums.copy("K") if self.executor else sums, splits.copy()
            bar.update(len(blocks[0]))
            for block in blocks[1:]:
                more_sums, more_splits = next(results)
                sums += more_sums
                splits += more_splits
                del more_sums  # before the next block is allocated
                bar.update(len(block))
        return sums, splits

    def _on_threads(self, job: Job, blocks: list[range]) -> Generator[Block, None, None]:
        if self.threads == 1 and job.sample.ranks.nbytes + job.block_bytes < BRIEF_BYTES:
            yield from (run_block(job, block) for block in blocks)
            return
        stop = bytearray(1)
        # One more block in the queue keeps the threads busy, but large sums cannot spare the memory.
        ahead = self.threads - (job.block_bytes > BLOCK_BYTES / 2)
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                yield from _in_order(lambda block: pool.submit(run_block, job, block, stop), blocks, ahead)
            finally:
                stop[0] = 1  # after Ctrl-C, each thread finishes only the node in hand

    def _on_dask(self, job: Job, blocks: list[range]) -> Generator[Block, None, None]:
        cluster = self._cluster
        assert cluster is not None
        with cluster.explained():
            submit, ahead = cluster.submitter(job), 2 * cluster.threads()
            yield from _in_order(submit, blocks, ahead, lambda future: wait_for(future, cluster.check))
