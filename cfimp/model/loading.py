"""Saved and pickled fits, opened."""

import os
from itertools import zip_longest
from typing import TypeVar, overload

from cfimp.base.arguments import checks_keywords
from cfimp.base.errors import CfimpError
from cfimp.effects.portable import Portable
from cfimp.forest import Runner
from cfimp.model.family import ArmsFit, Fits
from cfimp.model.fit import Fit
from cfimp.model.portable import Model
from cfimp.storage.saving import Saved, from_file

Loaded = TypeVar("Loaded", Fit, ArmsFit, Fits, Model)


@overload
def load(
    path: str | os.PathLike[str],
    *,
    threads: int | None = None,
    progress: bool | str = "auto",
    expect: None = None,
) -> Fit | ArmsFit | Fits | Model: ...
@overload
def load(
    path: str | os.PathLike[str],
    *,
    threads: int | None = None,
    progress: bool | str = "auto",
    expect: type[Loaded],
) -> Loaded: ...
@checks_keywords
def load(
    path: str | os.PathLike[str],
    *,
    threads: int | None = None,
    progress: bool | str = "auto",
    expect: type | None = None,
) -> Fit | ArmsFit | Fits | Model:
    """Read what `Fit.save`, `ArmsFit.save` or `Model.save` wrote. The file holds no code, and none is run.

    Parameters
    ----------
    path
        The file.
    threads, progress
        As in `cfimp.fit`, for the trees that `Fit.predict` regrows.
    expect
        One of those classes, to refuse a file of another kind. A type checker then knows the class.

    Returns
    -------
    Fit, ArmsFit, Fits or Model
        Whichever was saved.

    Raises
    ------
    CfimpError
        If the file is damaged, altered, too large, or in a newer format.

    Examples
    --------
    >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
    >>> cfimp.load(fit.save("study.cfimp")).ate().equals(fit.ate())
    True
    """
    if expect not in (None, Fit, ArmsFit, Fits, Model):
        raise CfimpError(
            f"expect must be cfimp.Fit, cfimp.ArmsFit, cfimp.Fits or cfimp.Model, not {expect!r}."
        )
    runner = Runner(threads, None, progress)
    loaded = opened(from_file(path, runner), runner)
    if expect is not None and not isinstance(loaded, expect):
        found = type(loaded).__name__
        raise CfimpError(
            f"{path} holds a cfimp.{found}. Load it with expect=cfimp.{found}, or without expect."
        )
    return loaded


def opened(saved: Saved | Portable, runner: Runner) -> Fit | ArmsFit | Fits | Model:
    """Return what was saved as the class that users see."""
    if isinstance(saved, Portable):
        return Model(saved, runner)
    fits = [Fit(results, runner, None, lead) for results, lead in zip_longest(saved.contrasts, saved.leads)]
    return (Fits if fits[0].study.member else ArmsFit)(fits) if saved.family else fits[0]
