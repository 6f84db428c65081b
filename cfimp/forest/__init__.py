"""Honest regression and causal forests, grown in blocks of trees."""

import importlib
from typing import Any

from cfimp.forest.forest import Forest, grow, variant_means
from cfimp.forest.runner import Runner
from cfimp.forest.sample import Sample
from cfimp.forest.settings import Settings

__all__ = ["Forest", "Runner", "Sample", "Settings", "grow", "variant_means"]


def __getattr__(name: str) -> Any:
    """Find the two estimators here too, without loading scikit-learn for every fit."""
    if name not in ("CausalForest", "RegressionForest"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("cfimp.forest.estimators"), name)
