"""The root of every error that cfimp raises."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class CfimpError(ValueError):
    """A problem with the input, with its cause and its remedy.

    Examples
    --------
    >>> try:
    ...     cfimp.fit("y ~ w | x11", cfimp.datasets.simulate(1))
    ... except cfimp.CfimpError as error:
    ...     print(error)
    The data has no column 'x11'. Did you mean 'x1'?
    ...
    """


class UnknownKeyword(CfimpError, TypeError):
    """A keyword that a call does not take. Python's own error for that is a TypeError."""


class WrongType(CfimpError, TypeError):
    """Input of a type that cannot be used. Python's own error for that is a TypeError."""


class UnknownArm(CfimpError, KeyError):
    """An arm that a fit does not have. Python's own error for that is a KeyError."""

    __str__ = ValueError.__str__  # that of a KeyError adds quotation marks


class Mistakes:
    """Gathers the errors in a call's arguments, so that one error can list them all."""

    def __init__(self) -> None:
        self._errors: list[CfimpError] = []

    def add(self, message: str, kind: type[CfimpError] = CfimpError) -> None:
        """Record a mistake."""
        self._errors.append(kind(message))

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Record the error that a block raises, and carry on after it."""
        try:
            yield
        except CfimpError as error:
            self._errors.append(error)

    def raise_any(self) -> None:
        """Raise the one mistake, or an error that numbers them."""
        if len(self._errors) == 1:
            raise self._errors[0]
        if self._errors:
            kind = UnknownKeyword if any(isinstance(e, UnknownKeyword) for e in self._errors) else CfimpError
            listed = "\n".join(f"{k}. {error}" for k, error in enumerate(self._errors, 1))
            raise kind(f"The call has {len(self._errors)} mistakes:\n{listed}")


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which of cfimp's extras brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CfimpError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In the cfimp folder, run: pip install ".[{extra}]"'
        ) from error
