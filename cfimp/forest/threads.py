"""Mapping over threads, and waiting in a way that Ctrl-C can end."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from cfimp.base.process import one_blas_thread

POLL_SECONDS = 0.1

#: Applies a function to each of some items, perhaps on threads, and returns the results in order.
Each = Callable[[Callable[..., Any], Iterable[Any]], list[Any]]


def wait_for(future: Any, check: Callable[[], None] = lambda: None) -> Any:
    """Wait in short spells: Ctrl-C does not end a wait on Windows, nor under some libraries' handlers.

    Between them, `check` may raise the reason why the result will never come.
    """
    wait_while(future, lambda: True, check)
    return future.result()


def wait_while(future: Any, is_needed: Callable[[], bool], check: Callable[[], None]) -> bool:
    """Wait as `wait_for` does, but only for as long as that is needed. Say whether the future has ended."""
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(POLL_SECONDS) and is_needed():
        check()
    return done.is_set()


@contextmanager
def parallel(threads: int) -> Iterator[Each]:
    """Yield a function that maps over threads. The linear algebra has one, since its sums depend on them."""
    pool = ThreadPoolExecutor(threads)

    def each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if threads == 1:
            return list(map(function, items))
        return [wait_for(future) for future in [pool.submit(function, item) for item in items]]

    try:
        with one_blas_thread():
            yield each
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
