"""Variable importance for causal forests: whether a treatment's effect varies, and with what."""

import importlib
import importlib.machinery
import importlib.util
import os
from typing import TYPE_CHECKING, Any

from cfimp.base.errors import CfimpError
from cfimp.storage import old_modules as _old_modules
from cfimp.version import __version__

if TYPE_CHECKING:
    from cfimp import datasets
    from cfimp.files.read import read
    from cfimp.forest.estimators import CausalForest, RegressionForest
    from cfimp.model.family import ArmsFit, Fits
    from cfimp.model.fit import Fit
    from cfimp.model.loading import load
    from cfimp.model.pipeline import fit
    from cfimp.model.policy import Policy
    from cfimp.model.portable import Model
    from cfimp.model.validation import Validation
    from cfimp.text.caveats import Caveat

if importlib.machinery.PathFinder.find_spec("_tree", __path__) is None:
    raise ImportError(
        f"Python found cfimp's source in {os.path.dirname(__file__)}, where it has not been compiled for "
        "this Python. Run `pip install .` in the folder above that, or start Python in another folder."
    )
_old_modules.install()

#: The file that R users ``source``, so that data frames and tables pass whole between the two languages.
R_SCRIPT = os.path.join(os.path.dirname(__file__), "reticulate.R")

__all__ = [
    "ArmsFit",
    "CausalForest",
    "Caveat",
    "CfimpError",
    "Fit",
    "Fits",
    "Model",
    "Policy",
    "R_SCRIPT",
    "RegressionForest",
    "Validation",
    "__version__",
    "datasets",
    "fit",
    "load",
    "read",
]

#: The module of each name. It is loaded when first asked for, since its libraries take seconds.
_HOMES = {
    "ArmsFit": "model.family",
    "CausalForest": "forest.estimators",
    "Caveat": "text.caveats",
    "Fit": "model.fit",
    "Fits": "model.family",
    "Model": "model.portable",
    "Policy": "model.policy",
    "RegressionForest": "forest.estimators",
    "Validation": "model.validation",
    "_unpickle": "model.pickles",  # pickles name these two
    "_unpickle_fit": "model.pickles",
    "fit": "model.pipeline",
    "load": "model.loading",
    "read": "files.read",
}


def _find(name: str) -> Any:
    """Load one of the names above, or a module of the package."""
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"cfimp.{_HOMES[name]}"), name.lstrip("_"))
        return globals()[name]
    if name.isidentifier() and not name.startswith("__") and importlib.util.find_spec(f"cfimp.{name}"):
        return importlib.import_module(f"cfimp.{name}")
    raise AttributeError(f"module 'cfimp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # which should still find a misspelt name
    __getattr__ = _find
