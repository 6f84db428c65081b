"""Linear algebra adds in an order that depends on its number of threads, so it is given one."""

from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

from cfimp.base.process import shared


@shared
def one_blas_thread() -> Iterator[None]:
    """Limit NumPy's and SciPy's linear algebra to one thread."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a small fit, so it is done once."""
    import scipy.linalg  # noqa: F401 - it has its own copy

    return ThreadpoolController()
