"""Changes to the whole process's settings, made so that two threads cannot leave one behind.

A context manager that saves a setting and later puts it back is not enough. If two threads overlap, the
second saves the first's change, and puts that back last.
"""

import gc
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any

from threadpoolctl import ThreadpoolController

#: Held by a thread while it has settings of its own in force, such as Matplotlib's or a filter of warnings.
SETTINGS_LOCK = threading.RLock()


def shared(change: Callable[[], Iterator[None]]) -> Callable[[], Any]:
    """Make a context manager of a change that all threads want alike. It lasts until the last one leaves."""
    lock, undo, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    @wraps(change)
    def use() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(contextmanager(change)())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return use


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Hide a library's warnings that start with this regular expression."""
    with SETTINGS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def warn_user(message: str) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "cfimp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@shared
def collecting_later() -> Iterator[None]:
    """Put off the search for garbage, which laying out a page would start again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    yield
    if was_enabled:
        gc.enable()


@shared
def one_blas_thread() -> Iterator[None]:
    """Limit NumPy's and SciPy's linear algebra to one thread."""
    limiter = _libraries().limit(limits=1, user_api="blas")
    _hand_over()
    yield
    limiter.restore_original_limits()
    _hand_over()


def _hand_over() -> None:
    """Let another thread set the next limit. From 3.8, threadpoolctl otherwise ignores all but the first."""
    for library in _libraries().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@cache
def _libraries() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a small fit, so it is done once."""
    import scipy.linalg  # noqa: F401 - it has its own copy

    return ThreadpoolController()
