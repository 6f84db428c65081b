from itertools import combinations

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp import CfimpError
from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects.policy_tree import BudgetSearch, best_rule
from cfimp.model.policy import Policy
from cfimp.study.design import Design
from cfimp.study.scores import Scores

from support import QUICK, assert_near, trial, with_effect


def every_cut(X, categorical):
    for x, factor in zip(X.T, categorical, strict=True):
        values = np.unique(x[~np.isnan(x)])
        sizes = range(len(values) + 1)
        sets = (
            [chosen for k in sizes for chosen in combinations(values, k)]
            if factor
            else [values[:k] for k in sizes]
        )
        yield from (
            np.isin(x, chosen) | (np.isnan(x) & missing) for chosen in sets for missing in (False, True)
        )


def brute_force(cuts, scores, rows, depth, least):
    best = scores[rows].sum(axis=0).max()
    for cut in cuts if depth else ():
        if min((rows & cut).sum(), (rows & ~cut).sum()) >= least:
            best = max(
                best, sum(brute_force(cuts, scores, rows & side, depth - 1, least) for side in (cut, ~cut))
            )
    return best


@pytest.mark.parametrize("seed", range(12))
def test_the_search_equals_brute_force(seed):
    rng, categorical = np.random.default_rng(seed), np.array([False, True, False, False])
    X = 1.0 * rng.integers([6, 4, 2, 1], size=(50, 4))
    X[:, :2][rng.random((50, 2)) < 0.2 * (seed % 3 > 0)] = np.nan
    scores = np.column_stack([np.zeros(50), rng.normal(size=(50, 1 + seed % 2))])
    cuts, least, worths = list(every_cut(X, categorical)), 1 + seed % 4 * 2, []
    for depth in (1, 2, 3):
        rule = best_rule(X, categorical, scores[:, 1:], [0, 1, 2, 3], depth, least)
        worths.append(scores[np.arange(50), rule.arms(X)].sum())
    assert worths[:2] == pytest.approx(
        [brute_force(cuts, scores, np.ones(50, bool), d, least) for d in (1, 2)]
    )
    assert worths[2] >= worths[1]


def every_rule(cuts, amounts, rows, depth, least):
    """Return the weight treated and the gain of each rule. `amounts` has those by row and arm."""
    found = [amounts[rows].sum(axis=0)]
    for cut in cuts if depth else ():
        if min((rows & cut).sum(), (rows & ~cut).sum()) >= least:
            yes, no = (every_rule(cuts, amounts, rows & side, depth - 1, least) for side in (cut, ~cut))
            found.append((yes[:, None] + no).reshape(-1, 2))
    return np.concatenate(found)


@pytest.mark.parametrize("seed", range(12))
def test_the_search_under_a_budget_equals_brute_force(seed):
    rng, categorical, arms = np.random.default_rng(seed), np.array([False, True, False]), 2 + seed % 2
    X = 1.0 * rng.integers([5, 3, 2], size=(40, 3))
    X[:, 0][rng.random(40) < 0.2 * (seed % 3 > 0)] = np.nan
    scores = np.column_stack([np.zeros(40), rng.normal(0.3, size=(40, arms - 1))])
    weights, least = rng.integers(1, 2 + seed % 4, 40).astype(float), 1 + seed % 3 * 2
    amounts = np.stack([np.outer(weights, np.arange(arms) > 0), scores], axis=2)
    for depth in (1, 2):
        rules = every_rule(list(every_cut(X, categorical)), amounts, np.ones(40, bool), depth, least)
        for budget in (0, 0.1, 0.25, 0.5, 0.75, 1):
            rule = BudgetSearch(X, categorical, scores[:, 1:], [0, 1, 2], least, weights, budget).best(depth)
            size, gain = amounts[np.arange(40), rule.arms(X)].sum(axis=0)
            assert size <= budget * weights.sum()
            assert gain == pytest.approx(rules[rules[:, 0] <= budget * weights.sum(), 1].max())


def study(n=4000, seed=0):
    data, rng = trial(n, 4, seed)
    data["g"] = rng.choice(list("abc"), n)
    data.loc[rng.random(n) < 0.1, "x2"] = np.nan
    return data, np.where(np.where(data.x1 > 0.3, data.g != "b", data.x2.fillna(1) > 0), 0.5, -0.5)


@pytest.fixture(scope="module")
def fit():
    data, effect = study()
    data = with_effect(data, effect).assign(w=data.w.map({0: "usual", 1: "new"}))
    return cfimp.fit("y ~ w | .", data, contrast=("new", "usual"), benefit="higher", trees=100)


@pytest.mark.slow
def test_the_rule_gets_nearly_all_of_the_gain_and_says_how_much(fit, tmp_path):
    policy, (new, effect) = fit.policy(), study(50_000, 1)
    best, plain = np.maximum(effect, 0).mean(), max(effect.mean(), 0)
    value = np.mean(effect * (policy.predict(new) == "new"))
    assert value - plain > 0.9 * (best - plain) and policy.recommended
    assert_near(policy.value(), [value, effect.mean(), 0, value - plain])
    rules = policy.rules
    assert rules["n"].sum() == 4000 and list(rules["arm"]).count("new") == 2
    assert rules["rule"].str.contains("g is a or c").any() and rules["rule"].str.contains("or missing").any()
    assert_frame_equal(cfimp.load(fit.save(tmp_path / "study.cfimp")).policy().value(), policy.value())
    page = fit.report(tmp_path / "study.html").read_text(encoding="utf-8")
    assert "(x1: above" in page and 'id="figure-policy"' in page


@pytest.mark.slow
def test_a_rule_needs_only_the_columns_that_it_asks_about(fit):
    policy, (new, _) = fit.policy(1, variables=["g"]), study(200, 1)
    assert policy.predict(new[["g"]]).equals(policy.predict(new)) and policy.predict(new).nunique() == 2
    with pytest.raises(CfimpError, match="no column 'g'"):
        policy.predict(new[["x2"]])


def test_a_cost_and_a_choice_of_variables(fit):
    assert str(fit.policy(cost=2)) == "Give usual to everyone."
    assert not fit.policy(cost=2).recommended
    assert fit.policy(cost=2).value()["estimate"]["treat_all"] == pytest.approx(
        fit.means()["estimate"]["treated"] - 2
    )
    assert fit.policy(3, variables=["g"]).rules["rule"].str.fullmatch("g is .*").all()


@pytest.mark.slow
def test_a_budget_is_kept_and_the_rule_is_judged_against_a_lottery(fit):
    policy, (new, effect) = fit.policy(budget=0.2), study(50_000, 1)
    assert 0.15 < np.mean(policy.predict() == "new") <= 0.2
    value, lottery = np.mean(effect * (policy.predict(new) == "new")), 0.2 * effect.mean()
    assert value > 0.08 and policy.recommended  # no rule can gain over 0.2 * 0.5
    assert_near(policy.value(), [value, effect.mean(), 0, value - lottery, lottery])
    assert str(fit.policy(budget=0)) == "Give usual to everyone."
    assert fit.policy(budget=1).tree == fit.policy().tree


def test_each_person_can_have_a_cost(fit):
    policy, costs = fit.policy(1, cost="5 * x3"), 5 * study()[0].x3
    assert np.mean((policy.predict() == "new") == (costs < 0)) > 0.95
    treated = fit.means()["estimate"]["treated"]
    assert policy.value()["estimate"]["treat_all"] == pytest.approx(treated - costs.mean())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cost": "x2"}, "cost 'x2' is missing in"),
        ({"cost": "g"}, "'g' has the levels"),
        ({"cost": "price"}, "'price' is not a covariate"),
        ({"cost": np.nan}, "cost must be a number"),
        ({"budget": 20}, "from 0 to 1"),
        ({"budget": 0.2, "depth": 3}, "goes to depth 2"),
        ({"depth": 4}, "depth"),
        ({"cost": "1"}, "cost"),
        ({"variables": ["x9"]}, "not a modifier"),
        ({"variables": []}, "one or more"),
    ],
)
def test_mistakes_are_named(fit, options, cause):
    with pytest.raises(CfimpError, match=cause):
        fit.policy(**options)


@pytest.mark.parametrize("coding", [[0, 1], [False, True], ["0", "1"], [0.5, 2.5]])
def test_arms_come_in_the_datas_own_coding(coding):
    data, _ = trial(500)
    data = with_effect(data, 2 * data.x1).assign(w=np.array(coding)[data.w])
    fit = cfimp.fit("y ~ w | .", data, contrast=coding[::-1], benefit="higher", **QUICK)
    arms = fit.policy(1).predict(data.assign(x1=[-3, 3] * 250))[:2].tolist()
    assert arms == coding and type(arms[0]) is type(coding[0])


def test_a_rule_needs_a_benefit_and_arms():
    data, _ = trial(300)
    with pytest.raises(CfimpError, match="benefit='higher'"):
        cfimp.fit("y ~ w | .", data, **QUICK).policy()
    with pytest.raises(CfimpError, match="a dose lacks"):
        cfimp.fit("y ~ x1 | x2", data, benefit="lower", **QUICK).policy()


@pytest.mark.slow
def test_the_negative_outcome_with_the_other_benefit_gives_the_same_rule_and_targeting():
    data, effect = study(1500)
    data = with_effect(data.assign(y=data.y + data.x3 + (data.g == "a")), effect)
    up = cfimp.fit("y ~ w | .", data, benefit="higher", trees=100)
    down = cfimp.fit("y ~ w | .", data.assign(y=-data.y), benefit="lower", trees=100)
    assert str(up.policy()) == str(down.policy())
    assert_frame_equal(up.targeting(), down.targeting())
    assert_frame_equal(up.heterogeneity(), down.heterogeneity())
    assert_frame_equal(up.policy().value()[3:], down.policy().value()[3:])


@pytest.mark.slow
def test_with_a_constant_effect_no_rule_is_recommended(tmp_path, monkeypatch):
    monkeypatch.setattr("cfimp.model.policy.MAX_DEALS", 1)  # more deals only make it more cautious
    fit = cfimp.fit("y ~ w | .", trial(400)[0], benefit="lower", propensity=0.5, **QUICK)
    design, half, recommended = Design(Continuous(), TwoArms("1", "0")), np.full(400, 0.5), []
    for seed in range(200):
        y = np.random.default_rng(seed).normal(size=400)
        scores = Scores(design, design.centre(y, fit.study.w, 0 * half, half, half / 2), 0 * half)
        recommended.append(Policy(fit.study, [scores], {}, 2, 0, None, None, None)._gains)
    assert np.mean(recommended) <= 0.05
    harmful = cfimp.fit("y ~ w | .", with_effect(trial(400)[0], 3), benefit="lower", **QUICK)
    page = harmful.report(tmp_path / "study.html").read_text(encoding="utf-8")
    assert "No rule of at most two questions was shown to do better" in page
    assert "which is a harm" in page and "figure-policy" not in page


@pytest.mark.slow
def test_a_weak_rules_verdict_does_not_hang_on_the_seed_or_the_order_of_rows():
    data = cfimp.datasets.simulate(2, n=500)
    data["y"] += np.random.default_rng(0).normal(size=500)
    z = []
    for seed in range(4):
        rows = data.sample(frac=1, random_state=seed)
        fit = cfimp.fit("y ~ w | .", rows, benefit="higher", seed=seed, trees=60, inference=False)
        gain = fit.policy(depth=1, cost=0.25).value().loc["gain"]
        z.append(gain["estimate"] / gain["std_error"])
    assert np.ptp(z) < 1
