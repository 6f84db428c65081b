"""Linear algebra adds in an order that depends on its number of threads, so it is given one."""

from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

from cfimp.base.process import shared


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
