"""Variable importance for causal forests: whether a treatment's effect varies, and with what."""

from cfimp import datasets
from cfimp.errors import CfimpError
from cfimp.files.read import read
from cfimp.forest import CausalForest, RegressionForest
from cfimp.model.arms import ArmsFit
from cfimp.model.fit import Fit
from cfimp.model.loading import _unpickle_fit, load  # noqa: F401 (pickles name it)
from cfimp.model.pipeline import fit
from cfimp.model.policy import Policy
from cfimp.storage import moved
from cfimp.text.caveats import Caveat
from cfimp.version import __version__

moved.install()

__all__ = [
    "ArmsFit",
    "CausalForest",
    "Caveat",
    "CfimpError",
    "Fit",
    "Policy",
    "RegressionForest",
    "__version__",
    "datasets",
    "fit",
    "load",
    "read",
]
