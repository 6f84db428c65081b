import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import cfimp
from cfimp.importance.features import Features
from cfimp.importance.posterior import Posterior, single_effects

from support import centred, trial, with_effect, with_verdict

SHARES = ["importance", "debiased", "conf_low", "conf_high"]


def features_of(X, factors=()):
    columns = range(X.shape[1])
    return Features.of(X, np.isin(columns, factors), {str(j): (j,) for j in columns})


def posterior_of(X, y, w, **sampling):
    return Posterior([single_effects(features_of(X), centred(y, w, **sampling), X.shape[1], 1)])


@pytest.fixture(scope="module")
def data():
    data, _ = trial(800, 4)
    return with_effect(data.assign(twin=data.x1), data.x1 + 0.5 * data.x2)


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit("y ~ w | .", data, trees=200)


def test_sums_along_the_features_are_those_of_their_matrix():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.normal(size=300), rng.integers(4, size=300), rng.random(300) < 0.1, np.ones(300)]
    )
    X[:20, :2] = np.nan
    features, weights, groups = features_of(X, [1]), rng.normal(size=300), rng.integers(7, size=300)
    matrix = features.values(np.arange(len(features.owner)))
    assert np.bincount(features.owner).tolist() == [12, 5, 1]
    assert stats.spearmanr(matrix[20:, 0], X[20:, 0]).statistic > 0.999
    centred_matrix = matrix - (means := matrix.mean(axis=0))
    by_group = pd.DataFrame(centred_matrix * weights[:, None]).groupby(groups).sum()
    for found, expected in [
        (features.sums(weights), weights @ matrix),
        (features.fitted(means), matrix @ means),
        *((features.moment(weights, means, power), weights @ centred_matrix**power) for power in (2, 3)),
        (features.sums_by(groups, weights, means), by_group),
        (features.squares_by(groups, weights, means), (by_group**2).sum()),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_one_effect_among_binary_columns_has_the_posterior_of_their_regressions():
    rng = np.random.default_rng(1)
    X, w = (
        1.0 * (rng.normal(size=(4000, 1)) + 0.2 * rng.normal(size=(4000, 3)) > 0),
        rng.integers(2, size=4000) - 0.5,
    )
    y = 0.3 * w * X[:, 0] + rng.normal(size=4000)
    fits = [stats.linregress(w * (x - x.mean()), y) for x in X.T]
    squares = np.array([one.slope / one.stderr for one in fits]) ** 2
    expected = softmax(squares * squares.max() / (1 + squares.max()) / 2)
    np.testing.assert_allclose(posterior_of(X, y, w).chances[0][0], expected, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["proxies", "clusters", "rare events"])
def test_a_set_seldom_lacks_a_modifier(case):
    rng, false, true = np.random.default_rng(2), [], []
    for _ in range(100):
        x, *noise = rng.normal(size=(8, 600))
        X = np.column_stack([x, x + 0.3 * noise[0], np.exp(x) + noise[1], *noise[2:5]])
        w, sampling = rng.integers(2, size=600) - 0.5, {}
        y = 0.8 * w * x + noise[5]
        if case == "clusters":
            cluster = sampling["cluster"] = np.arange(600) // 10
            X[:, 3:], y = X[cluster, 3:], y + 2 * w * noise[6][cluster]
        elif case == "rare events":
            y = (rng.random(600) < 0.02 + 0.25 * (w > 0) * (x > 0.3)) - 0.07
        sets = posterior_of(X, y, w, **sampling).credible_sets()
        false.append(any(0 not in found for found in sets))
        true.append(any(0 in found for found in sets))
    assert np.mean(false) <= 0.07 and np.mean(true) > 0.8


def test_many_equal_modifiers_and_a_pure_product_are_found():
    rng = np.random.default_rng(3)
    X, w, noise = rng.normal(size=(400, 40)), rng.integers(2, size=400) - 0.5, rng.normal(size=400)
    for effect, modifiers in ((3 * X[:, :20].sum(axis=1), range(20)), (2 * X[:, 3] * X[:, 7], (3, 7))):
        assert sorted(posterior_of(X, w * effect + noise, w).credible_sets()) == [(j,) for j in modifiers]


@pytest.mark.slow
def test_an_exact_copy_is_one_finding_with_the_importance_of_the_group(fit, data):
    findings = fit.modifiers()
    assert list(findings) == ["variables", "probability", *SHARES]
    assert list(map(set, findings["variables"])) == [{"x1", "twin"}, {"x2"}]
    grouped = cfimp.fit("y ~ w | .", data, trees=200, groups={"both": ["x1", "twin"]}).importance()
    np.testing.assert_allclose(findings[SHARES], grouped.loc[["both", "x2"], SHARES], atol=1e-6)
    assert findings["debiased"][0] == pytest.approx(0.8, abs=0.1)
    table = fit.importance(by="variable").loc[["x1", "twin"]]
    np.testing.assert_allclose(table[["debiased", "probability", "alone"]], [[0, 0.5, 0.8]] * 2, atol=0.12)


@pytest.mark.slow
def test_the_summary_and_page_one_name_the_findings_and_share_the_tables_order(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8").partition('id="data"')[0]
    for text in (" ".join(fit.summary().split()).partition("Importance (")[0], page):
        assert "differed with x2 and either x1 or twin" in text
        assert "x3 " not in text and "x4 " not in text
    rows = fit.summary().partition("Importance (")[2].splitlines()[2:6]
    assert [row.partition("  ")[0] for row in rows] == list(fit.importance().index)
    assert fit.importance()["debiased"].is_monotonic_decreasing


def test_findings_need_the_verdict_and_come_back_from_a_pickle(fit):
    none = with_verdict(fit, 0.5).modifiers()
    assert none.empty and list(none) == list(fit.modifiers())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).modifiers(), fit.modifiers())


def test_q_values_are_those_of_benjamini_and_hochberg(fit):
    table = fit.importance()
    np.testing.assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))


@pytest.mark.slow
def test_alone_has_its_closed_form_and_a_group_has_both_measures():
    data, _ = trial(4000, 4)
    data["x2"] = 0.8 * data.x1 + 0.6 * data.x2
    fit = cfimp.fit("y ~ w | x1 + x2 + (x3 + x4)", with_effect(data, data.x1 + data.x3 * data.x4), trees=200)
    table, members = fit.importance(), fit.decomposition().droplevel("group")
    np.testing.assert_allclose(table["alone"][["x1", "x2", "(x3 + x4)"]], [0.5, 0.32, 0.5], atol=0.05)
    assert (members["group_debiased"] == table["debiased"]["(x3 + x4)"]).all()
    assert members["debiased"].equals(fit.importance(by="variable")["debiased"][members.index])


DESIGNS = {
    "ratio": ("exp(y / 3) ~ w", {"scale": "ratio"}),
    "binary": ("y > 0.5 ~ w", {}),
    "time": ("Surv(exp(y), x4 < 1) ~ w", {"horizon": 2}),
    "dose": ("y ~ I(w + x4 / 9)", {}),
    "arms": ("y ~ arm", {"reference": 0}),
    "strata": ("y ~ w", {"strata": "set"}),
    "weighted clusters": ("y ~ w", {"weights": "k", "cluster": "set"}),
    "treated": ("y ~ w", {"target": "treated"}),
    "no inference": ("y ~ w", {"inference": False}),
    "imputed": ("y ~ w", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_has_its_finding(design):
    data, rng = trial(900, 4, seed=5)
    data = with_effect(data, 1.5 * data.x1).assign(
        twin=data.x1, set=np.arange(900) // 6, k=rng.uniform(1, 3, 900)
    )
    data["arm"] = data.w * rng.integers(1, 3, 900)
    given = [data, data.assign(x2=data.x2.mask(data.x3 > 1, 0))] if design == "imputed" else data
    left, options = DESIGNS[design]
    findings = cfimp.fit(f"{left} | x1 + twin + x2 + x3", given, trees=100, **options).modifiers()
    assert set(itertools.chain(*findings["variables"])) == {"x1", "twin"}
    assert (findings["importance"] > 0.7).all() and (findings["probability"] > 0.99).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_the_posterior_is_the_same_from_the_rows_and_from_the_features_products(weighted, monkeypatch):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    y = w * (np.sin(2 * X[:, 0]) + 0.1 * X[:, 1]) + rng.normal(size=3000)
    data, found = centred(y, w, weights=rng.uniform(0.2, 3, 3000) if weighted else None), []
    for cost in (1e-9, 1e9):
        monkeypatch.setattr("cfimp.importance.posterior.PRODUCTS_PER_CELL", cost)
        found.append(single_effects(features_of(X), data, 4, 1))
    assert len(found[0]) > 3
    np.testing.assert_allclose(*found, atol=1e-9)
