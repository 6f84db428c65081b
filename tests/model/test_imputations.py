"""Imputed data, against Rubin's rules applied to separate fits, and against R's mice."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from imputation import FORMULA, draw, impute
from pandas.testing import assert_frame_equal
from scipy import stats

import cfimp
from cfimp.cli import main
from cfimp.effects.estimates import Estimate
from cfimp.effects.rubin import pooled, rubin
from cfimp.study.imputations import copies_in

from support import QUICK, said

FAST = QUICK | {"trees": 50}
FULL = {"trees": 100, "centering": "forest", "benefit": "higher"}
RNG = np.random.default_rng(0)
ORIGINAL = draw(RNG, "varying", 600)
STACKED = impute(ORIGINAL, "w", 3, RNG)
FRAMES = [copy.drop(columns=[".imp", ".id"]).reset_index(drop=True) for _, copy in STACKED.groupby(".imp")]
TABLES = {
    "ate": (),
    "means": (),
    "crude": (),
    "predict": (),
    "projection": ("x2",),
    "subgroups": ("x2 > 0",),
    "baseline_risk": (),
    "sensitivity": (),
    "targeting": (),
}


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit(FORMULA, STACKED, imputation=".imp", **FULL)


@pytest.fixture(scope="module")
def separate():
    return [cfimp.fit(FORMULA, frame, **FULL) for frame in FRAMES]


def test_the_rules_are_those_of_mice():
    """mice 3.15.0: pool.scalar(c(1, 1.4, 0.7, 1.2), c(0.3, 0.35, 0.28, 0.4)^2, n = 31, k = 1)."""
    value, error, degrees = rubin(np.array([1, 1.4, 0.7, 1.2]), np.array([0.3, 0.35, 0.28, 0.4]), 30)
    assert [value, error**2, degrees] == pytest.approx([1.075, 0.224183333, 6.53751495])


def test_exact_limits_are_kept_and_widened():
    copies = [Estimate(v, 1.0, limits=lambda level, v=v: (v - 1, v + 3)) for v in (0.0, 0.3, 0.6)]
    added = stats.t.ppf(0.975, 2) * 0.3 * np.sqrt(4 / 3)
    assert pooled(copies).limits(0.95) == pytest.approx([0.3 - np.hypot(1, added), 0.3 + np.hypot(3, added)])


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_each_table_follows_rubins_rules(fit, separate, name):
    found, *each = (getattr(one, name)(*TABLES[name]) for one in (fit, *separate))
    values, errors = (np.array([table[column] for table in each]) for column in ("estimate", "std_error"))
    np.testing.assert_allclose(found.estimate, values.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(
        found.std_error**2, np.mean(errors**2, axis=0) + 4 / 3 * values.var(axis=0, ddof=1), atol=1e-12
    )
    assert list(found.columns) == list(each[0].columns)


def test_importances_are_averaged_and_people_counted_once(fit, separate):
    mean = sum(one.importance().importance for one in separate) / 3
    np.testing.assert_allclose(fit.importance().importance[mean.index], mean)
    assert fit.n == 600 and abs(fit.subgroups("x2").n.sum() - 600) <= 2
    assert fit.heterogeneity_detected and set(fit.interactions().index[:2]) == {"x2", "x3"}
    assert fit.effect_curve("x2").estimate.diff().mean() > 0
    with pytest.raises(cfimp.CfimpError, match="does not take imputed data"):
        fit.policy()


@pytest.mark.slow
def test_identical_copies_change_nothing(separate):
    twice = cfimp.fit(FORMULA, [FRAMES[0]] * 2, **FULL)
    for name, arguments in (TABLES | dict.fromkeys(["importance", "heterogeneity", "variation"], ())).items():
        assert_frame_equal(getattr(twice, name)(*arguments), getattr(separate[0], name)(*arguments))


@pytest.mark.slow
def test_a_list_a_shuffled_stack_and_statas_names_agree():
    original = ORIGINAL.assign(**{".imp": 0, ".id": range(600)})
    shuffled = pd.concat([original, STACKED[:600], STACKED[600:].sample(frac=1, random_state=0)])
    stata = cfimp.fit(
        "y ~ w | .", shuffled.rename(columns={".imp": "_mi_m", ".id": "_mi_id"}), imputation="_mi_m", **FAST
    )
    frames = [frame.assign(visits=[[1]] * 600) for frame in FRAMES]
    listed = cfimp.fit(FORMULA, [*frames[:2], frames[2].sample(frac=1, random_state=0)], **FAST)
    np.testing.assert_array_equal(stata.predict(), listed.predict())
    assert "Copy 0" in said(stata, "input")


@pytest.mark.slow
def test_it_is_saved_and_reported(fit, tmp_path):
    loaded = cfimp.load(fit.save(tmp_path / "a.cfimp"))
    for twin in (loaded, pickle.loads(pickle.dumps(fit))):
        for name in ("ate", "importance", "heterogeneity", "scales"):
            assert_frame_equal(getattr(twin, name)(), getattr(fit, name)(), check_exact=True)
    assert_frame_equal(loaded.predict(FRAMES[0][:3]), fit.predict(FRAMES[0][:3]), check_exact=True)
    page = loaded.report(tmp_path / "a.html").read_text("utf-8")
    assert f"x1 ({ORIGINAL.x1.isna().sum()} participants)" in page and "pooled by Rubin" in page


@pytest.mark.slow
def test_with_arms_a_time_to_an_event_clusters_and_a_target(tmp_path):
    person = STACKED[".id"]
    data = STACKED.assign(
        w=STACKED.w * (1 + person % 2), t=np.exp(-STACKED.y / 3), died=person % 5 > 0, ward=person // 10
    )
    options = {"reference": 0, "horizon": 1, "cluster": "ward", "target": "overlap"} | FAST
    fit = cfimp.fit("Surv(t, died) ~ w | x1 + x2", data, imputation=".imp", **options)
    each = [cfimp.fit("Surv(t, died) ~ w | x1 + x2", copy, **options) for _, copy in data.groupby(".imp")]
    loaded = cfimp.load(fit.save(tmp_path / "a.cfimp"))
    np.testing.assert_allclose(loaded.survival([0.5]).risk, sum(one.survival([0.5]).risk for one in each) / 3)
    assert loaded.subgroups("x2", bins=2).p_interaction.between(0, 1).all()


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    STACKED.to_csv(tmp_path / "a.csv", index=False)
    flags = [
        "--imputation",
        ".imp",
        "--trees",
        "50",
        "--centering",
        "forest",
        "--no-inference",
        "--format",
        "json",
    ]
    assert main(["fit", str(tmp_path / "a.csv"), FORMULA, *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["n"], found["imputations"]) == (600, 3)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [".imp", "round", "named list", "wide", "mlong", "sorted"])
def test_copies_are_pooled_in_every_layout_without_being_declared(layout):
    rng = np.random.default_rng(1)
    original = draw(rng, "outcome", 400)
    long = impute(original, "w", 5, rng)
    copies = {str(k): copy.set_axis(original.index) for k, copy in long.groupby(".imp")}
    gaps = original.columns[original.isna().any()]
    stata = pd.concat(
        [
            original.assign(**{".imp": 0, ".id": copies["1"][".id"]}),
            *(c[original.isna().any(axis=1)] for c in copies.values()),
        ]
    )
    data = {
        "named list": copies,
        "wide": original.assign(
            _mi_miss=1, **{f"_{k}_{name}": copy[name] for k, copy in copies.items() for name in gaps}
        ),
        "mlong": stata.rename(columns={".imp": "_mi_m", ".id": "_mi_id"}),
        "sorted": pd.concat([copies["1"], long[400:].sort_values([".imp", "y"])], ignore_index=True).rename(
            columns={".imp": "_Imputation_", ".id": "usubjid"}
        ),
    }.get(layout, long.rename(columns={".imp": layout}))
    fit, expected = (
        cfimp.fit("y ~ w | .", data, **FAST),
        cfimp.fit("y ~ w | .", long, imputation=".imp", **FAST),
    )
    assert fit.ate().equals(expected.ate()) and fit.study.variables == expected.study.variables


def test_repeated_visits_are_not_taken_for_copies():
    visits = pd.concat([FRAMES[0].assign(visit=k, y=FRAMES[0].y + RNG.normal(size=600)) for k in (1, 2)])
    assert len(copies_in(visits, None, FORMULA).frames) == 1
    infarcts = visits.assign(mi=visits.visit - 1)
    assert len(copies_in(infarcts, None, "mi ~ w | x1 + x2").frames) == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STACKED[:-1], {"imputation": ".imp"}, "copy 1 has 600 rows, and copy 3 has 599"),
        ([FRAMES[0], FRAMES[1][1:]], {}, "differ in length"),
        ([FRAMES[0], FRAMES[1].drop(columns="x4")], {}, "do not both have 'x4'"),
        ([ORIGINAL, *FRAMES], {}, "the data before imputation"),
        (FRAMES[:1], {}, "2 to 200 copies"),
        (FRAMES, {"imputation": ".imp"}, "not both"),
        (STACKED, {"imputation": "imp"}, "no single column.*'.imp'"),
        (STACKED.assign(**{".id": STACKED.index}), {"imputation": ".imp"}, "each value of '.id' once"),
        (FRAMES, {"subset": "x1 > 0"}, "leave out different rows"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        cfimp.fit(FORMULA, data, **options)
