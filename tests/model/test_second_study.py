"""Validation and transport, against known truth and plain regressions, for each kind of study."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import cfimp
from cfimp.cli import main
from cfimp.learn.predictor import Predictor

from support import assert_near, said, trial, with_effect

FORMULA, KNOWN = "y ~ w | x1 + x2", {"propensity": 0.5, "trees": 100}


def study(seed, slope=1.0, n=1000):
    data, rng = trial(n, seed=seed)
    return with_effect(data, 0.5 + slope * data.x1).assign(
        site=rng.choice(["A", "B", "C"], n, p=[0.5, 0.3, 0.2])
    )


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit(FORMULA, study(0), **KNOWN)


@pytest.fixture(scope="module")
def model(fit):
    return fit.model()


@pytest.mark.parametrize(
    ("slope", "verdict"), [(1, "confirmed"), (0.5, "confirmed"), (0, "contradicted"), (-1, "contradicted")]
)
def test_the_slope_is_the_true_variation_over_that_predicted(model, slope, verdict):
    second = study(1, slope)
    found, predicted = model.validate(second, **KNOWN), model.predict(second).estimate
    table = found.calibration()
    assert_near(table.loc["slope"], np.polyfit(predicted, slope * second.x1, 1)[0])
    assert_near(table.loc["mean"], (0.5 + slope * second.x1 - predicted).mean())
    columns = np.column_stack([predicted, second.w, second.w * predicted])
    plain = sm.OLS(second.y, sm.add_constant(columns)).fit(cov_type="HC3")
    assert table.estimate["slope"] == pytest.approx(plain.params.iloc[-1], abs=plain.bse.iloc[-1])
    assert table.std_error["slope"] == pytest.approx(plain.bse.iloc[-1], rel=0.2)
    assert (found.verdict, found.confirmed) == (verdict, slope > 0) and verdict in found.summary()
    quarters = predicted.groupby(pd.qcut(predicted, 4, labels=False)).mean()
    np.testing.assert_allclose(found.groups().predicted, quarters, atol=0.01)


def test_a_small_noisy_study_is_too_small_to_tell(model):
    second = study(2, n=120)
    found = model.validate(second.assign(y=second.y + 30 * second.x3), same_units=True, **KNOWN)
    assert found.verdict == "too small to tell" and not found.confirmed


def test_a_model_of_one_effect_for_all_has_nothing_to_test(model, tmp_path):
    one = model._portable.comparisons[0]
    level = cfimp.Model(replace(model._portable, comparisons=[one._replace(effect=Predictor.mix([]))]))
    found = level.validate(study(1), **KNOWN)
    assert found.verdict == "not tested" and np.isnan(found.calibration().estimate["slope"])
    for text in (found.summary(), found.report(tmp_path / "v.html").read_text("utf-8")):
        assert "predicts no differences" in text and "quarter" not in text


@pytest.mark.slow
def test_no_outcome_of_a_site_reaches_its_own_predictions(fit):
    data = study(0)
    changed = data.assign(y=data.y.mask(data.site == "B", -5 * data.y))
    first, second = (
        one.validate(data.site)._contrasts[0].predicted[0]
        for one in (fit, cfimp.fit(FORMULA, changed, **KNOWN))
    )
    np.testing.assert_array_equal(first[data.site == "B"], second[data.site == "B"])
    assert not np.allclose(first[data.site == "A"], second[data.site == "A"])


@pytest.mark.slow
def test_numbered_sites_keep_their_numbers(fit, tmp_path):
    page = (
        fit.validate(study(0).site.map({"A": 1, "B": 2, "C": 3}))
        .report(tmp_path / "v.html")
        .read_text("utf-8")
    )
    assert re.findall(r">\s*(1|2|3|Yes)\s*</t[hd]>", page) == ["1", "2", "3"]


def test_the_models_own_rows_prove_nothing(model):
    for rows in (study(0).sample(frac=1, random_state=0), pd.concat([study(0)[:700], study(1)[:100]])):
        found = model.validate(rows, **KNOWN)
        assert said(found, "same_rows").startswith("Warning")
        assert (found.verdict, found.confirmed) == ("not tested", False)
    second = study(1)
    assert "x1" in said(model.validate(second.assign(x1=10 * second.x1), **KNOWN), "outside_range")


def test_other_units_are_told_before_the_finding(model):
    second = study(1)
    same, other = (
        " ".join(model.validate(data, **KNOWN).summary().split()).partition("calibration slope")[0]
        for data in (second, second.assign(x1=100 * second.x1))
    )
    assert "the units and the coding" in other and "units" not in same


@pytest.mark.slow
def test_bad_input_is_named(fit, model):
    second = study(1)
    for call, message in (
        (lambda: model.validate(second.drop(columns="x2")), "needs the modifier x2"),
        (lambda: model.validate(second.assign(w=second.w + 1)), "codes otherwise"),
        (lambda: model.validate(second.assign(y=1 * (second.y > 0))), "yes or no"),
        (lambda: model.validate(second, scale="ratio"), "model's own scale"),
        (lambda: fit.validate("site"), "Give the column itself"),
        (lambda: fit.validate(np.where(study(0).w, study(0).site, "A")), "Only one of the treatments.*'B'"),
        (lambda: fit.transport(second[:5]), "at least 30 rows"),
        (
            lambda: cfimp.fit(FORMULA, second, **KNOWN).report("a.html", validation=fit.validate("x2 > 0")),
            "another",
        ),
    ):
        with pytest.raises(cfimp.CfimpError, match=message):
            call()
    recoded = model.validate(second.assign(w=second.w.map({0: "b", 1: "a"})), contrast=("a", "b"), **KNOWN)
    pd.testing.assert_frame_equal(recoded.calibration(), model.validate(second, **KNOWN).calibration())


def test_transport_finds_the_effect_in_a_shifted_population(fit):
    target = study(3).query("x1 > -0.3")[["x1", "x2"]]
    table = fit.transport(target)
    assert_near(table.loc["target"], 0.5 + target.x1.mean())
    np.testing.assert_allclose(table.loc["study"], fit.ate().loc["all", table.columns])
    weighted = study(3).assign(size=lambda rows: np.exp(rows.x1 / 2))
    assert_near(
        fit.transport(weighted, "size").loc["target"], 0.5 + np.average(weighted.x1, weights=weighted["size"])
    )
    with pytest.warns(UserWarning, match="unlike any"):
        assert np.isnan(fit.transport(target.assign(x1=target.x1 + 2.5)).estimate["target"])


def varied(seed, n=1500):
    """Return a trial with an outcome of each kind, whose effects all rise with x1."""
    data, rng = trial(n, seed=seed)
    gain, arm, dose = np.tanh(data.x1), rng.choice(["A", "B", "none"], n), rng.normal(size=n)
    time, end, years = (
        rng.exponential(np.exp(1.2 * data.w * gain)),
        rng.uniform(0.5, 4, n),
        rng.uniform(1, 3, n),
    )
    return data.assign(
        y=data.y + data.w * gain,
        event=rng.binomial(1, expit(2 * data.w * gain - 0.5)),
        visits=rng.poisson(years * np.exp(data.w * gain)),
        years=years,
        time=np.minimum(time, end),
        status=1 * (time < end),
        arm=arm,
        by_arm=data.y + (arm != "none") * gain,
        dose=dose,
        by_dose=data.y + dose * gain,
        lost=(data.y + data.w * gain).mask(rng.random(n) < 0.2),
        size=rng.uniform(1, 3, n),
        ward=np.arange(n) // 10,
    )


#: The left of the formula, what is asked, and the design.
KINDS = {
    "risk ratio": ("event ~ w", {"scale": "ratio"}, {}),
    "rate": ("visits ~ w", {}, {}),
    "time": ("Surv(time, status) ~ w", {"horizon": 2}, {}),
    "risk by then": ("Surv(time, status) ~ w", {"horizon": 1, "measure": "risk", "scale": "ratio"}, {}),
    "arms": ("by_arm ~ arm", {"reference": "none"}, {"propensity": "equal"}),
    "dose": ("by_dose ~ dose", {}, {}),
    "lost": ("lost ~ w", {}, {"missing_outcome": "adjust", "target": "treated"}),
    "survey": ("y ~ w", {}, {"weights": "size", "cluster": "ward"}),
    "strata": ("y ~ w", {}, {"strata": "ward"}),
    "case-control": ("event ~ w", {"scale": "ratio"}, {"prevalence": 0.2}),
    "imputed": ("y ~ w", {}, {}),
    "forest": ("y ~ w", {"inference": False}, {"centering": "forest"}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the range")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study_goes_the_whole_way(kind, tmp_path):
    (left, asked, design), first, second = KINDS[kind], varied(0), varied(1)

    def given(data):
        return [data, data.assign(x2=data.x2.mask(data.x3 > 1, -data.x2))] if kind == "imputed" else data

    right = "x1 + x2" + " + offset(log(years))" * (kind == "rate")
    fit = cfimp.fit(f"{left} | {right}", given(first), trees=100, **asked, **design)
    model, even = (
        cfimp.load(fit.model().save(tmp_path / "m")),
        np.log if fit.scale == "ratio" else np.positive,
    )
    ours, theirs = (even(one.predict(second[:300]).estimate) for one in (model, fit))
    assert np.std(ours - theirs) < 0.15 * theirs.std() and ours.index.equals(theirs.index)
    np.testing.assert_allclose(model.explain(second[:300]).sum(axis=1), ours, atol=1e-9)
    found, by_site = model.validate(given(second), trees=100, **design), fit.validate(first.ward % 2)
    for one in (found, by_site):
        slopes = one.calibration().query("measure == 'slope'")
        assert one.confirmed and len(slopes) == max(len(model.arms), 1)
        assert np.all(abs(slopes.estimate - 1) < 0.15 + 3 * slopes.std_error)
    assert "were confirmed" in found.report(tmp_path / "v.html").read_text("utf-8")
    moved = fit.transport(second.query("x1 > 0")).query("population == 'target'").estimate
    assert np.all(np.sign(even(moved)) == (-1 if kind == "risk by then" else 1))
    if kind == "time":
        with pytest.raises(cfimp.CfimpError, match="effects are those up to 2"):
            model.validate(second.assign(time=second.time / 4))
    if kind == "arms":
        assert "were confirmed" in fit.report(tmp_path / "a.html", validation=by_site).read_text("utf-8")


@pytest.mark.slow
def test_the_commands_give_what_python_gives(fit, model, tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[status > 0]

    monkeypatch.chdir(tmp_path)
    for name, data in (("a.parquet", study(0)), ("b.parquet", study(1))):
        data.to_parquet(name)
    known = "--propensity 0.5 --trees 100"
    run(f"fit a.parquet y~w|x1+x2 {known} --save fit --save-model model --report a.html --validate-by site")
    assert "divided by site into 3 parts" in (tmp_path / "a.html").read_text("utf-8")
    for line, table in (
        ("predict model b.parquet", model.predict(study(1))),
        ("predict fit b.parquet --explain", model.explain(study(1))),
        ("transport fit b.parquet", fit.transport(study(1))),
    ):
        printed = pd.DataFrame(json.loads(run(f"{line} --format json")))
        np.testing.assert_allclose(printed[table.columns[0]], table.iloc[:, 0])
    for line, found in (
        (f"validate model b.parquet {known} --report v.docx", model.validate(study(1), **KNOWN)),
        ("validate fit a.parquet --by site", fit.validate(study(0).site)),
    ):
        printed = json.loads(run(f"{line} --format json"))
        np.testing.assert_allclose(
            pd.DataFrame(printed["calibration"]).estimate, found.calibration().estimate
        )
    for line, message in (
        ("report model --out a.html", "holds no rows"),
        ("predict model b.parquet --model forest", "leave out --model"),
        ("validate model", "second study's file"),
        ("validate fit --by site --trees 10", "own design"),
    ):
        assert message in run(line, 2)


@pytest.mark.slow
def test_own_rows_are_known_after_rounding_and_other_units_are_stopped(tmp_path):
    first, second = study(5), study(6)
    model = cfimp.load(cfimp.fit("y ~ w | x1 + x2 + x3", first, trees=100).model().save(tmp_path / "m.cfimp"))
    own = model.validate(first.round(2)[:500], trees=50)
    assert own.verdict == "not tested" and own.calibration().estimate.isna().all()
    assert "cannot test it" in " ".join(own.summary().split()) and own.report(tmp_path / "own.html").is_file()
    with pytest.raises(cfimp.CfimpError, match="same_units=True"):
        model.validate(second.assign(y=second.y / 38))
    assert model.validate(second.assign(y=second.y / 38), same_units=True, trees=50).confirmed
