"""Honest regression and causal forests, grown in blocks of trees."""

from cfimp.forest.estimators import CausalForest, RegressionForest
from cfimp.forest.forest import Forest, grow, variant_means
from cfimp.forest.runner import Runner
from cfimp.forest.sample import Sample
from cfimp.forest.settings import Settings

__all__ = [
    "CausalForest",
    "Forest",
    "RegressionForest",
    "Runner",
    "Sample",
    "Settings",
    "grow",
    "variant_means",
]
