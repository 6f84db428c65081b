"""Variable importance for causal forests: whether a treatment's effect varies, and with what."""

from cfimp import datasets
from cfimp.errors import CfimpError
from cfimp.forest import CausalForest, RegressionForest
from cfimp.inputs.read import read
from cfimp.model.caveats import Caveat
from cfimp.model.fitted import Fit, load
from cfimp.model.fitting import fit
from cfimp.version import __version__

__all__ = [
    "CausalForest",
    "Caveat",
    "CfimpError",
    "Fit",
    "RegressionForest",
    "__version__",
    "datasets",
    "fit",
    "load",
    "read",
]
