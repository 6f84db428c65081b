"""What tests in several folders share."""

import inspect
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import binom

import cfimp
from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.study.design import Design

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public study data is not beside this checkout"
)
QUICK = {"trees": 200, "centering": "forest", "inference": False}


def centred(y_c, w_c, variance=0.25, weights=None, cluster=None):
    """Return the record of an outcome and a treatment that are centred already."""
    zeros = np.zeros(len(y_c))
    return Design(Continuous(), Dose()).centre(y_c, w_c, zeros, zeros, zeros + variance, weights, cluster)


def assert_size(rejected):
    """Check the rejections of a 5% test in null samples. One of size 10% would fail 19 times in 20."""
    rejected = np.asarray(rejected)
    limit = binom.ppf(0.05, len(rejected), 0.10)
    assert limit > 0.05 * len(rejected), "too few samples to tell 5% from 10%"
    assert rejected.sum() < limit, f"{rejected.sum()} of {len(rejected)} rejected"


def trial(n, p=3, seed=0):
    """Return normal covariates, a fair coin `w`, noise `y` to add an effect to, and the generator."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j + 1}" for j in range(p)])
    return frame.assign(w=rng.integers(2, size=n), y=rng.normal(0, 0.5, n)), rng


def with_effect(frame, effect):
    return frame.assign(y=frame.y + frame.w * effect)


def said(fit, code):
    return " ".join(str(caveat) for caveat in fit.caveats if caveat.code == code)


def assert_near(table, truth):
    assert np.all(abs(table.estimate - truth) < 3 * table.std_error)


def with_verdict(fit, p_value):
    """Return the fit as if its test of a constant effect had given `p_value`."""
    tests = {
        name: replace(getattr(fit._results.deferred, name), p_value=p_value)
        for name in ("sequential", "scan")
    }
    risk = {scale: test._replace(z=-ndtri(p_value / 2)) for scale, test in fit._results.deferred.risk.items()}
    return with_stages(fit, **tests, risk=risk)


def with_stages(fit, **stages):
    """Return the fit with other results for some of the stages that can wait."""
    return cfimp.Fit(replace(fit._results, deferred=fit._results.deferred.having(**stages)))


def public_calls():
    """Return every function and method that users may call."""
    calls = [cfimp.fit, cfimp.load, cfimp.read]
    calls += [cfimp.datasets.nhefs, cfimp.datasets.pressure_trial, cfimp.datasets.simulate]
    for owner in filter(inspect.isclass, (getattr(cfimp, name) for name in cfimp.__all__)):
        methods = inspect.getmembers(owner, inspect.isfunction)
        calls += [call for name, call in methods if name[0] != "_" and call.__module__.startswith("cfimp")]
    return list(dict.fromkeys(calls))
