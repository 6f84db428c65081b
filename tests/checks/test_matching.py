"""Sets that were matched on the outcome have an odds ratio, and no risks."""

import re

import numpy as np
import pytest
from pitfalls import matched, noise
from sampling import BOTH, case_control
from scipy.special import expit

import cfimp

from support import QUICK, said

FAST = QUICK | {"trees": 50}
SAMPLE = case_control(np.random.default_rng(0), 64_000, 0.01)
PAIRS = SAMPLE.assign(set=SAMPLE.groupby("y").cumcount())


@pytest.mark.slow
def test_the_summary_and_the_report_give_only_the_matched_odds_ratio(tmp_path):
    fit = cfimp.fit(BOTH, PAIRS, strata="set", trees=100, benefit="lower")
    exposed = PAIRS.pivot(index="set", columns="y", values="w")
    more, fewer = (exposed[1] > exposed[0]).sum(), (exposed[1] < exposed[0]).sum()
    low = more / fewer * np.exp(-1.96 * np.sqrt(1 / more + 1 / fewer))
    page = re.sub(
        r"<style.*?</style>|<[^>]*>", " ", fit.report(tmp_path / "a.html").read_text("utf-8"), flags=re.S
    )
    assert said(fit, "case_control").startswith("Warning")
    assert fit.ate()["estimate"].dropna().to_dict() == {"odds_ratio": pytest.approx(more / fewer)}
    for call in (fit.risks, fit.predict, fit.crude, fit.model, fit.policy, lambda: fit.subgroups("x1")):
        with pytest.raises(cfimp.CfimpError, match="hold no risks"):
            call()
    for text in (" ".join(text.split()) for text in (fit.summary(), page)):
        assert f"odds ratio was {more / fewer:.2f} (95% CI {low:.2f}" in text
        assert not re.search(r"number needed|percentage points|adjusted risk|E-value|% against", text, re.I)


@pytest.mark.parametrize(
    ("sets", "role"),
    [
        (PAIRS.set, "cluster"),
        (PAIRS.set % 12, "strata"),  # frequency matching
        (np.where(PAIRS.y, PAIRS.set, np.random.default_rng(1).integers(300, size=len(PAIRS))), "strata"),
    ],
)
def test_other_ways_to_match(sets, role):
    data = PAIRS.assign(set=sets).query("set < 300")
    assert said(cfimp.fit(BOTH, data, **{role: "set"}, **FAST), "case_control")


def test_the_remedy_gives_the_risks():
    fit = cfimp.fit(BOTH, PAIRS, cluster="set", weights="k", trees=50, inference=False)
    assert not said(fit, "case_control")
    assert fit.risks().estimate.tolist() == pytest.approx([0.0156, 0.0062], rel=0.2)


def test_pairs_matched_on_the_treatment_are_not_taken_for_it_however_large_the_effect():
    data = matched(np.random.default_rng(0))
    data["y"] = np.random.default_rng(1).binomial(1, 0.03 + 0.94 * data.w)
    assert not said(cfimp.fit(BOTH, data, strata="pair", **FAST), "case_control")


@pytest.mark.slow
def test_matching_is_seen_behind_confounding_weights_and_an_offset():
    rng, band = np.random.default_rng(2), np.arange(1800) // 300
    banded = noise(rng, 1800, set=band, y=np.arange(1800) % 2)
    banded["w"] = rng.binomial(1, expit(0.5 * band - 2 + banded.y))
    triples = PAIRS.assign(
        set=PAIRS.set // (2 - PAIRS.y), k=0.5 + PAIRS.y / 2, t=rng.uniform(1, 2, len(PAIRS))
    ).query("set < 300")
    assert said(cfimp.fit(BOTH, banded, strata="set", **FAST), "case_control")
    assert said(cfimp.fit(BOTH, triples, cluster="set", weights="k", **FAST), "case_control")
    timed = cfimp.fit(f"{BOTH} + offset(log(t))", triples, strata="set", **FAST)
    assert said(timed, "case_control")
    with pytest.raises(cfimp.CfimpError, match="matched with controls"):
        timed.plot("effects")


def test_periods_until_an_event_are_no_matched_sets():
    periods = np.random.default_rng(3).geometric(0.3, 300)
    person = np.repeat(np.arange(300), periods)
    data = noise(
        np.random.default_rng(4), len(person), id=person, w=person % 2, y=np.diff(person, append=300)
    )
    assert not said(cfimp.fit(BOTH, data, cluster="id", **FAST), "case_control")
