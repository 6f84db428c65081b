"""A record for each stage of a fit, and the one cache of the stages that wait until they are needed."""

from cfimp.results.basis import Basis, ForestFit, Nuisance, modifier_sample
from cfimp.results.deferred import Deferred
from cfimp.results.results import Inference, Results

__all__ = ["Basis", "Deferred", "ForestFit", "Inference", "Nuisance", "Results", "modifier_sample"]
