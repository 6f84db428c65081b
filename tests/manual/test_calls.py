"""The calls that the manual shows: their names, arguments and tables.

Labels are checked as a prefix, and estimates against the truth, loosely.
"""

import dataclasses
import inspect
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import plain_studies as studies
import pytest
from matplotlib.figure import Figure
from pandas.testing import assert_frame_equal
from plain_studies import CAVEAT, SETTINGS, assert_starts_with, quick_fit
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

import cfimp

ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
IMPORTANCE = ["importance", "uncorrected", "bias", "split_frequency"]
INFERENCE = ["debiased", "conf_low", "conf_high", "p_value", "p_adjusted"]
TARGETS = ["all", "treated", "control", "overlap"]
QUARTERS = ["Q1", "Q2", "Q3", "Q4"]
TREE_SETTINGS = {
    "min_node_size": 6,
    "mtry": 2,
    "sample_fraction": 0.45,
    "honesty_fraction": 0.6,
    "alpha": 0.1,
}


def assert_labels(table, name, rows, columns=ESTIMATE):
    assert type(table) is pd.DataFrame
    assert table.index.name == name
    assert_starts_with(table.index, rows)
    assert_starts_with(table.columns, columns)


# Names and signatures


def test_the_public_names():
    names = ["CausalForest", "Caveat", "CfimpError", "Fit", "RegressionForest", "__version__", "datasets"]
    assert {*names, "fit", "load", "read"} <= set(cfimp.__all__)
    assert isinstance(cfimp.__version__, str)
    assert issubclass(cfimp.CfimpError, ValueError)


TREES = "min_node_size mtry sample_fraction honesty_fraction alpha"
DESIGN = "propensity weights cluster contrast groups labels context"
LEVEL_ONLY = ["heterogeneity", "calibration", "targeting", "ate", "crude", "risks", "sensitivity"]
#: Each callable's positional arguments, in order, and its keyword-only ones.
SIGNATURES = {
    "fit": ("formula data", f"trees seed centering inference {DESIGN} threads executor progress {TREES}"),
    "load": ("path", "threads progress"),
    "read": ("path", "sheet encoding separator decimal dayfirst skip missing value_labels"),
    "Caveat": ("code level message prose", ""),
    "datasets.nhefs": ("", "decode"),
    "datasets.simulate": ("experiment n seed", ""),
    "CausalForest": ("trees seed threads", f"{TREES} categorical executor"),
    "CausalForest.fit": ("self X y w y_hat w_hat sample_weight cluster", ""),
    "CausalForest.predict": ("self X", ""),
    "CausalForest.predict_std_error": ("self X", ""),
    "RegressionForest": ("trees seed threads", f"{TREES} categorical executor"),
    "RegressionForest.fit": ("self X y sample_weight cluster", ""),
    "RegressionForest.predict": ("self X", ""),
    "Fit.importance": ("self by", "level"),
    "Fit.subgroups": ("self by", "bins scale level"),
    "Fit.baseline_risk": ("self", "bins scale level"),
    "Fit.projection": ("self terms", "level"),
    "Fit.predict": ("self data", "level context"),
    "Fit.plot": ("self kind", ""),
    "Fit.report": ("self path", "title authors template page_size"),
    "Fit.save": ("self path", ""),
} | {f"Fit.{name}": ("self", "level") for name in LEVEL_ONLY}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_positions(name):
    target = cfimp
    for part in name.split("."):
        target = getattr(target, part)
    positional, keywords = (names.split() for names in SIGNATURES[name])
    signature = inspect.signature(target)
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert all(bound.arguments[argument] == argument for argument in positional)
    assert signature.bind(**{argument: argument for argument in positional + keywords})


# What a fit holds


@pytest.mark.slow
def test_the_members_of_a_fit(cohort, trial):
    assert isinstance(cohort, cfimp.Fit)
    assert (cohort.n, cohort.effects.shape, cohort.groups) == (1000, (1000,), {"Body": ("bmi", "waist")})
    assert (cohort.inference, cohort.centering_name) == (True, "stack")
    assert (trial.inference, trial.centering_name) == (False, "forest")
    assert abs(cohort.forest_noise) < 0.25
    assert cohort.call.startswith(f"cfimp.fit({studies.COHORT_FORMULA!r}")
    libraries = ["numpy", "pandas", "scipy", "scikit-learn", "statsmodels", "formulaic"]
    assert {"cfimp", "python", *libraries} <= set(cohort.versions)
    assert cohort.versions["cfimp"] == cfimp.__version__
    assert studies.COHORT_FORMULA in repr(cohort)


@pytest.mark.slow
def test_the_study_of_a_cohort(cohort):
    study, data = cohort.study, studies.cohort_data(1000)
    assert (study.formula, study.outcome, study.treatment) == (studies.COHORT_FORMULA, "y", "arm")
    assert (study.contrast, study.X.shape, study.n_read) == (("drug", "placebo"), (1000, 6), 1000)
    np.testing.assert_array_equal([study.seen, study.w], [data.y, data.arm == "drug"])
    np.testing.assert_array_equal(study.X[:, 1], data.bmi)
    np.testing.assert_array_equal(study.X[:, 4], data.grade.cat.codes)
    assert study.variables == {"age": (0,), "bmi": (1,), "waist": (2,), "site": (3,), "grade": (4,)}
    assert study.terms == {"age": ("age",), "site": ("site",), "grade": ("grade",)} | cohort.groups
    assert study.index.equals(data.index)
    assert (study.left_out, study.labels) == ({}, studies.COHORT_LABELS)


@pytest.mark.slow
def test_settings(dose):
    assert [getattr(dose.settings, name) for name in SETTINGS] == [200, 7, 5, None, 0.5, 0.5, 0.05]


def test_centering(cohort, trial, dose):
    for fit in (cohort, trial, dose):
        centering = fit.centering
        assert centering.y_hat.shape == centering.w_hat.shape == centering.w_variance.shape == (fit.n,)
        assert centering.y_hat.mean() == pytest.approx(fit.study.y.mean(), abs=0.2)
        for learner in centering.learners:
            assert_starts_with(learner, ["target", "learner", "r2", "weight"])
    final = {learner["target"]: learner for learner in cohort.centering.learners}
    assert (final["outcome"]["learner"], final["treatment"]["learner"]) == ("within strata",) * 2
    assert final["outcome"]["r2"] > 0.2
    assert {"forest", "boosting", "smooth"} <= {learner["learner"] for learner in cohort.centering.learners}
    assert [(learner["target"], learner["weight"]) for learner in trial.centering.learners] == [
        ("outcome", 1)
    ]
    np.testing.assert_allclose(trial.centering.w_hat, 0.5)
    np.testing.assert_allclose(trial.centering.w_variance, 0.25)
    assert dose.centering.w_variance.mean() == pytest.approx(1, abs=0.3)


def test_scores(fit):
    scores = fit.scores
    average = np.sum(scores.weights * scores.effect) / scores.population.sum()
    assert average == pytest.approx(fit.ate().loc["all", "estimate"], abs=0.01)


# Tables


def test_importance(cohort, trial, dose):
    table = cohort.importance()
    assert_labels(table, "term", ["age"], IMPORTANCE + INFERENCE)
    assert set(table.index) == {"age", "Body", "site", "grade"}
    assert table["debiased"].is_monotonic_decreasing
    assert (table.loc["age", ["importance", "uncorrected", "debiased"]] > 0.6).all()
    assert table.loc["age", "conf_low"] <= table.loc["age", "debiased"] <= table.loc["age", "conf_high"]
    assert table.loc["age", "p_value"] <= table.loc["age", "p_adjusted"] < 0.01
    assert (table["importance"].iloc[1:].abs() < 0.2).all()
    assert_frame_equal(table, cohort.importance("term", level=0.95))
    variables = cohort.importance(by="variable")
    assert_labels(variables, "variable", ["age"], IMPORTANCE + INFERENCE)
    assert set(variables.index) == {"age", "bmi", "waist", "site", "grade"}
    assert_labels(trial.importance(), "term", ["x1", "(x2 + x3)"], IMPORTANCE)
    assert_labels(dose.importance(), "term", ["x1"], IMPORTANCE + INFERENCE)


def test_decomposition(cohort, trial, dose):
    table, columns = cohort.decomposition(), ["importance", "group_importance", "shared"]
    assert list(table.index.names) == ["group", "variable"]
    assert set(table.index) == {("Body", "bmi"), ("Body", "waist")}
    assert_starts_with(table, [*columns, "shapley"])
    assert table["shapley"].sum() == pytest.approx(table["group_importance"].iloc[0], abs=1e-6)
    assert_starts_with(trial.decomposition(), columns)
    assert dose.decomposition().empty


def test_whether_the_effect_varies(fit):
    tests, slopes, curve = fit.heterogeneity(), fit.calibration(), fit.targeting()
    assert_labels(tests, "test", ["sequential", "calibration", "rate"])
    assert (tests["p_value"].iloc[:3] < 0.01).all()
    assert fit.heterogeneity_detected
    assert_labels(slopes, "coefficient", ["mean", "differential"])
    assert slopes["estimate"].iloc[:2].between(0.5, 2).all()
    assert_labels(curve, None, range(20), ["share", *ESTIMATE])
    np.testing.assert_allclose(curve["share"].iloc[:20], np.arange(1, 21) / 20)
    assert curve["estimate"][9] > 0


def test_average_effects(cohort, trial, dose):
    for fit, rows, truth in [(cohort, TARGETS, 2), (trial, TARGETS, 0.3), (dose, ["all", "overlap"], 1)]:
        assert_labels(fit.ate(), "target", rows)
        np.testing.assert_allclose(fit.ate().loc[rows, "estimate"], truth, rtol=0.35)
        assert_labels(fit.crude(), "target", ["crude"])
        assert fit.crude().loc["crude", "estimate"] > truth / 2


def test_risks(trial):
    assert_labels(trial.ate(), "target", [*TARGETS, "risk_ratio"])
    assert trial.ate().loc["risk_ratio", "estimate"] == pytest.approx(2.5, abs=0.9)
    assert_labels(trial.risks(), "arm", ["treated", "control"])
    np.testing.assert_allclose(trial.risks()["estimate"].iloc[:2], [0.5, 0.2], atol=0.08)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [(name, ()) for name in [*LEVEL_ONLY, "baseline_risk", "predict"]]
    + [("subgroups", ("x1",)), ("projection", ("x1",))],
)
def test_level_sets_the_width_of_intervals(trial, method, arguments):
    call = getattr(trial, method)
    wide, narrow = call(*arguments).iloc[0], call(*arguments, level=0.5).iloc[0]
    assert wide.conf_low < narrow.conf_low < wide.estimate == narrow.estimate < narrow.conf_high
    assert_frame_equal(call(*arguments), call(*arguments, level=0.95))


def test_subgroups(cohort, trial):
    columns = [*ESTIMATE, "n"]
    assert_labels(cohort.subgroups("site"), "site", ["east", "north", "south"], columns)
    assert_labels(cohort.subgroups("grade"), "grade", ["low", "mid", "high"], columns)
    assert cohort.subgroups("bmi").index[4] == "(missing)"
    ranked = cohort.subgroups("effect")
    assert_labels(ranked, "effect", QUARTERS, columns)
    assert ranked.loc["Q4", "estimate"] > ranked.loc["Q1", "estimate"] + 2
    halves = trial.subgroups(by="x1", bins=2, scale="difference")
    assert (halves.index.name, halves["n"].sum()) == ("x1", 1500)
    assert float(halves.index[0].split(" to ")[1]) == pytest.approx(0, abs=0.2)
    np.testing.assert_allclose(halves["estimate"], [0, 0.6], atol=0.15)
    np.testing.assert_allclose(trial.subgroups("x1", bins=2, scale="ratio")["estimate"], [1, 4], rtol=0.5)


def test_baseline_risk(cohort, trial):
    columns = [*ESTIMATE, "n", "baseline"]
    table = cohort.baseline_risk()
    assert_labels(table, "baseline_risk", QUARTERS, columns)
    assert table["baseline"].iloc[:4].is_monotonic_increasing
    ratios = trial.baseline_risk(bins=2, scale="ratio")
    assert_labels(ratios, "baseline_risk", ["Q1", "Q2"], columns)
    assert (ratios["estimate"] > 1).all()


def test_projection(cohort, dose):
    table = cohort.projection("bmi + site")
    assert_labels(table, "term", ["Intercept", "bmi", "bmi[(missing)]", "site[north]", "site[south]"])
    assert_frame_equal(table, cohort.projection(terms=["bmi", "site"]))
    np.testing.assert_allclose(dose.projection("x1 + x3")["estimate"].iloc[:3], [1, 1, 0], atol=0.35)
    assert_labels(cohort.projection("log(waist)"), "term", ["Intercept", "log(waist)"])


def test_predict(cohort, trial):
    own = cohort.predict()
    assert_labels(own, None, range(995))
    assert np.corrcoef(own["estimate"], cohort.effects)[0, 1] > 0.85
    # Since 0.2.0 a better model is the default, and the forest's own predictions are asked for by name.
    np.testing.assert_array_equal(cohort.predict(model="forest")["estimate"], cohort.effects)
    assert 0.75 < own["estimate"].mean() / cohort.effects.mean() < 1.33
    np.testing.assert_allclose(trial.predict()["estimate"], trial.effects)
    assert (own["std_error"] > 0).all()
    new = studies.cohort_data(50, seed=1)[["grade", "site", "waist", "bmi", "age"]]
    new.index = pd.Index([f"p{k}" for k in range(50)], name="patient")
    table = cohort.predict(data=new)
    assert_labels(table, "patient", new.index)
    assert (table["estimate"] - (2 + (new.age - 50) / 5)).abs().mean() < 0.8


def test_baseline_table_and_balance(cohort):
    table, data = cohort.baseline_table(), studies.cohort_data(1000).iloc[:995]
    arms = ["treated_mean", "treated_sd", "control_mean", "control_sd"]
    assert_labels(table, None, range(10), ["variable", "level", *arms, "missing", "std_difference"])
    assert table["variable"].tolist()[:4] == ["scale(age)", "bmi", "waist", "site"]
    assert table["level"].tolist()[:6] == ["", "", "", "east", "north", "south"]
    assert table.loc[1, "missing"] == data.bmi.isna().sum()
    np.testing.assert_allclose(table.loc[2, arms].astype(float), [90, 8, 90, 8], atol=1.5)
    factors = ["site: east", "site: north", "site: south", "grade: low", "grade: mid", "grade: high"]
    balance = cohort.balance()
    rows = ["scale(age)", "bmi", "waist", *factors, "income"]
    assert_labels(balance, "covariate", rows, ["before", "after"])
    assert abs(balance.loc["income", "after"]) < 0.2 < balance.loc["income", "before"]


def test_sensitivity(fit):
    table = fit.sensitivity()
    trims = [0] if fit.study.contrast is None else [0, 0.01, 0.05, 0.1]
    assert_labels(table, "trim", trims, [*ESTIMATE, "n", "e_value", "e_value_limit"])
    assert table.loc[0, "n"] == np.count_nonzero(fit.scores.weights)
    assert table.loc[0, "e_value"] > table.loc[0, "e_value_limit"] > 1


def test_what_cannot_be_done_raises_cfimp_error(cohort, dose, tmp_path):
    for call in (
        lambda: cfimp.fit("y ~ w | no_such_column", studies.null_data(100)),
        lambda: cfimp.read(tmp_path / "absent.csv"),
        lambda: cfimp.load(tmp_path / "absent.cfimp"),
        lambda: cohort.subgroups("no_such_column"),
        lambda: cohort.ate(level=95),
        cohort.risks,
        dose.baseline_risk,
    ):
        with pytest.raises(cfimp.CfimpError):
            call()


# Output


def test_summary(fit):
    summary = fit.summary()
    assert isinstance(summary, str) and fit.study.formula in summary
    assert repr(summary) == str(summary)
    assert "<table" in summary._repr_html_() and "<table" in fit._repr_html_()


@pytest.mark.parametrize(
    "kind",
    [
        *("importance", "groups", "bias", "propensity", "balance", "targeting", "quantiles", "effects"),
        *("subgroups", "baseline_risk"),
    ],
)
def test_plot(cohort, kind):
    figure = cohort.plot(kind=kind)
    assert isinstance(figure, Figure) and figure.axes


def test_the_default_plot_can_be_saved(trial):
    image = io.BytesIO()
    trial.plot().savefig(image, format="png")
    assert image.getvalue().startswith(b"\x89PNG")


@pytest.mark.slow
def test_save_load_and_pickle(dose, tmp_path):
    path = dose.save(path=str(tmp_path / "study.cfimp"))
    assert isinstance(path, Path) and path == tmp_path / "study.cfimp"
    for copy in (cfimp.load(path=str(path), threads=1, progress=False), pickle.loads(pickle.dumps(dose))):
        assert_frame_equal(copy.importance(), dose.importance())
        assert_frame_equal(copy.predict(), dose.predict())


# The other arguments of fit


def test_the_settings_of_the_trees_and_the_seed():
    data = studies.null_data(200)
    first, same, other = (
        quick_fit("y ~ w | .", data, seed=seed, threads=threads, progress=progress, **TREE_SETTINGS)
        for seed, threads, progress in [(1, 1, False), (1, 2, True), (2, None, "auto")]
    )
    assert {name: getattr(first.settings, name) for name in TREE_SETTINGS} == TREE_SETTINGS
    np.testing.assert_array_equal(first.effects, same.effects)
    assert not np.array_equal(first.effects, other.effects)


def test_a_regressor_for_centering_and_a_column_of_propensities():
    fit = quick_fit("y ~ w | .", studies.null_data(400).assign(p=0.5), centering=Ridge(), propensity="p")
    assert (fit.centering_name, list(fit.study.variables)) == ("Ridge", ["x1", "x2", "x3"])
    assert fit.ate().loc["all", "estimate"] == pytest.approx(1, abs=0.4)


def test_automatic_groups():
    fit = quick_fit("y ~ w | x1 + x2 + x5", cfimp.datasets.simulate(1, n=300), groups="auto")
    assert fit.groups == {"(x1 + x5)": ("x1", "x5")}


def test_context():
    data, context = studies.null_data(200), {"limit": 0.5, "squash": np.tanh}
    fit = quick_fit("y ~ w | squash(x1) + I(x2 > limit)", data, context=context)
    np.testing.assert_allclose(fit.study.X[:, 0], np.tanh(data.x1))
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(data, context=context), fit.predict(data))


def test_the_terms_of_a_formula():
    data = studies.null_data(200).assign(id=range(200), g=[1, 2] * 100).rename(columns={"x3": "il-6"})
    fit = quick_fit("I(y > 1) ~ I(w > 0) | . - id + C(g) + x1*x2 + I(x1^2) | `il-6`", data)
    assert (set(fit.study.variables), set(fit.study.names.adjust_only)) == ({"g", "x1", "x2"}, {"il-6"})
    assert "risk_ratio" in fit.ate().index and len(fit.study.variables["x1"]) == 2


def test_the_functions_and_operators_of_a_formula():
    data = studies.null_data(200)
    x, z = np.exp(data.x1), data.x2
    data = data.assign(x=x, z=z, g=[1, 2, 3, 4] * 50, t=["1", "2"] * 100)
    numbers = {
        "log(x)": np.log(x),
        "log(x, 3)": np.log(x) / np.log(3),
        "np.log2(x)": np.log2(x),
        "log10(x)": np.log10(x),
        "log1p(x)": np.log1p(x),
        "exp(z)": np.exp(z),
        "sqrt(x)": np.sqrt(x),
        "abs(z)": z.abs(),
        "I(floor(z) + ceil(z) + ceiling(x))": np.floor(z) + np.ceil(z) + np.ceil(x),
        "round(z, 1)": z.round(1),
        "I(minimum(z, 0) + pmin(x, 1))": z.clip(upper=0) + x.clip(upper=1),
        "I(maximum(z, 0) + pmax(x, 1))": z.clip(lower=0) + x.clip(lower=1),
        "clip(z, -1, 1)": z.clip(-1, 1),
        "where(z > 0 & x <= 2, z, pi)": z.where((z > 0) & (x <= 2), np.pi),
        "ifelse(z < 0 or not x >= 1, NA, z)": z.mask((z < 0) | (x < 1)),
        "where(g %in% c(1, 2) | !(g != 3), z, 0)": z.where(data.g < 4, 0),
        "where(g in [1, 2] and TRUE, z, 0)": z.where(data.g < 3, 0),
        "where(isna(z) | is.na(x) | FALSE | g == 1, 0, z)": z.mask(data.g == 1, 0),
        "I(numeric(t) + as.numeric(t) * z)": data.t.astype(float) * (1 + z),
        "center(z)": z - z.mean(),
        "I(z - mean(z) + median(x))": z - z.mean() + x.median(),
        "I(z**2 / x + g // 2 + g % 2 + g %% 3)": z**2 / x + data.g // 2 + data.g % 2 + data.g % 3,
    }
    study = quick_fit(f"y ~ w | {' + '.join(numbers)}", data).study
    found = {column.name: values for column, values in zip(study.names.columns, study.X.T, strict=True)}
    for name, expected in numbers.items():
        np.testing.assert_allclose(found[name], expected, atol=1e-9, err_msg=name)
    data = data.assign(h=data.g, case=["a", "A"] * 100)
    study = quick_fit("y ~ w | factor(g) + as.factor(h) + C(case, exact=True) + cut(z, [-1, 1])", data).study
    assert [len(column.levels) for column in study.names.columns] == [4, 4, 2, 3]
    assert study.names.columns[3].levels == ("<= -1", "(-1, 1]", "> 1")


@pytest.mark.parametrize("form", ["path", "text", "polars", "pyarrow"])
def test_the_forms_of_data(form, tmp_path):
    data = studies.null_data(100).round(3)
    data.to_csv(tmp_path / "study.csv", index=False)
    if form in ("path", "text"):
        given = tmp_path / "study.csv" if form == "path" else str(tmp_path / "study.csv")
    else:
        library = pytest.importorskip(form)
        given = (library.DataFrame if form == "polars" else library.table)(data.to_dict("list"))
    fit, expected = quick_fit("y ~ w | .", given), quick_fit("y ~ w | .", data)
    assert_frame_equal(fit.predict(given), expected.predict(data))


@pytest.mark.slow
def test_executor(cluster):
    data = studies.null_data(200)
    X = data[["x1", "x2"]]
    with pytest.importorskip("distributed").Client(cluster) as client:
        effects = [
            (
                quick_fit("y ~ w | .", data, executor=executor).effects,
                cfimp.CausalForest(100, executor=executor).fit(X, data.y, data.w).oob_prediction_,
                cfimp.RegressionForest(100, executor=executor).fit(X, data.y).oob_prediction_,
            )
            for executor in (client, None)
        ]
    assert cluster.scheduler.n_tasks > 0
    np.testing.assert_allclose(*effects)


# Caveats


def codes(fit):
    return {(caveat.code, caveat.level) for caveat in fit.caveats}


def test_a_caveat(cohort):
    caveat = cfimp.Caveat("overlap", "warning", "For the analyst.", "For the reader.")
    assert [getattr(caveat, name) for name in CAVEAT[2:]] == ["For the analyst.", "For the reader."]
    assert caveat == cfimp.Caveat(code="overlap", level="warning", message="For the analyst.")
    assert caveat in {caveat}
    assert "overlap" in str(caveat) and caveat.message in str(caveat)
    assert_starts_with(dataclasses.asdict(caveat), CAVEAT)
    assert isinstance(cohort.caveats, list)
    assert all(isinstance(c, cfimp.Caveat) and c.message and c.prose for c in cohort.caveats)


def test_the_notes_of_ordinary_studies(cohort, trial, dose):
    always = {("unconfoundedness", "note"), ("additive_scale", "note")}
    assert always | {("adjust_only", "note"), ("discrete_inputs", "note")} <= codes(cohort)
    assert ("missing_data", "note") in codes(cohort)
    assert always <= codes(trial)
    assert always | {("input", "note")} <= codes(dose)


def test_the_warnings_of_a_poor_study():
    data = studies.null_data(200)
    data = data.assign(ward=np.arange(200) % 10, y=data.y.mask(data.index < 30))
    fit = quick_fit("y ~ w | x1 + x2", data, cluster="ward", missing_outcome="drop")
    assert {(code, "warning") for code in ["small_sample", "few_clusters", "missing_data"]} <= codes(fit)
    levels = [caveat.level for caveat in fit.caveats]
    assert levels == sorted(levels, key=["warning", "note"].index)


def test_overlap():
    data = studies.null_data(600).assign(site=["a", "b", "c"] * 200)
    data.loc[data.site == "c", "w"] = 0
    assert ("overlap", "warning") in codes(quick_fit("y ~ w | .", data))


def test_poor_centering():
    data = studies.null_data(600)
    fit = quick_fit(
        "y ~ w | .", data, centering=DummyRegressor(strategy="constant", constant=5), propensity=0.5
    )
    assert ("poor_centering", "warning") in codes(fit)


def test_forest_noise():
    """With a constant effect, few trees and leaves of one row, the seed decides much of the variation."""
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 10))).add_prefix("z")
    fit = quick_fit("y ~ w | .", data.join(studies.null_data(600)), trees=50, min_node_size=1)
    assert "forest_noise" in {caveat.code for caveat in fit.caveats}


def test_correction_matters():
    """In Experiment 3 of Bénard and Josse, x1 is the propensity and also sets the effect."""
    fit = quick_fit("y ~ w | .", cfimp.datasets.simulate(3), trees=200)
    assert ("correction_matters", "note") in codes(fit)


def test_no_heterogeneity():
    fits = (quick_fit("y ~ w | .", studies.null_data(300, seed)) for seed in range(6))
    fit = next((fit for fit in fits if ("no_heterogeneity", "warning") in codes(fit)), None)
    assert fit is not None and not fit.heterogeneity_detected


# Forests on arrays


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(800, 2)), rng.integers(3, size=800)])
    X[::25, 1] = np.nan
    return X, rng.integers(2, size=800), rng.normal(0, 0.3, 800)


FOREST = {"trees": 200, "seed": 1, "threads": 1, "categorical": [False, False, True]} | TREE_SETTINGS
DESIGN_ARRAYS = {"sample_weight": np.linspace(1, 2, 800), "cluster": np.arange(800) // 2}
NEW = np.array([[-1.0, 0, 0], [1.0, np.nan, 2]])


def test_regression_forest(arrays):
    X, _, noise = arrays
    y, forest = X[:, 0] + noise, cfimp.RegressionForest(executor=None, **FOREST)
    assert forest.fit(X=X, y=y, **DESIGN_ARRAYS) is forest
    assert np.corrcoef(forest.oob_prediction_, X[:, 0])[0, 1] > 0.85
    assert (forest.n_features_in_, forest.split_frequency_.argmax()) == (3, 0)
    np.testing.assert_allclose(forest.predict(X=NEW), [-1, 1], atol=0.5)
    assert forest.score(X, y) > 0.6
    assert forest.forest_ is not None


def test_causal_forest(arrays):
    X, w, noise = arrays
    y, forest = w * (1 + X[:, 0]) + noise, cfimp.CausalForest(executor=None, **FOREST)
    assert forest.fit(X=X, y=y, w=w, **DESIGN_ARRAYS) is forest
    assert np.corrcoef(forest.oob_prediction_, X[:, 0])[0, 1] > 0.8
    assert (forest.n_features_in_, forest.split_frequency_.argmax()) == (3, 0)
    assert forest.y_hat_.shape == forest.w_hat_.shape == forest.oob_std_error_.shape == (800,)
    assert forest.w_hat_.mean() == pytest.approx(0.5, abs=0.1)
    np.testing.assert_allclose(forest.predict(X=NEW), [0, 2], atol=0.7)
    assert (forest.oob_std_error_ > 0).all() and (forest.predict_std_error(X=NEW) > 0).all()
    assert forest.forest_ is not None

    y_hat = (1 + X[:, 0]) / 2
    given = cfimp.CausalForest(100, 0, 1).fit(pd.DataFrame(X), y, w, y_hat=y_hat, w_hat=0.5)
    np.testing.assert_allclose(given.y_hat_, y_hat)
    np.testing.assert_allclose(given.w_hat_, np.full(800, 0.5))


@pytest.mark.parametrize("kind", [cfimp.CausalForest, cfimp.RegressionForest])
def test_a_forest_is_a_scikit_learn_estimator(kind):
    forest = clone(kind(**FOREST)).set_params(seed=9)
    expected = FOREST | {"seed": 9, "executor": None}
    assert {name: forest.get_params()[name] for name in expected} == expected
    assert {name: getattr(forest, name) for name in expected} == expected
    with pytest.raises(cfimp.CfimpError):
        forest.predict(NEW)


# Data


def test_read_text_with_every_option(tmp_path):
    lines = [
        "вес:seen:dose",
        "kg:day:mg",
        "1,234:01/02/2024:-999",
        "2,500:03/04/2024:5",
        "3,000:05/06/2024:no",
    ]
    (tmp_path / "study.txt").write_bytes("\n".join(lines).encode("cp1251"))
    options = {"encoding": "cp1251", "separator": ":", "decimal": ",", "skip": [2], "missing": [-999, "no"]}
    frame = cfimp.read(path=tmp_path / "study.txt", dayfirst=True, **options)
    assert frame["вес"].tolist() == [1.234, 2.5, 3.0]
    assert frame["dose"].isna().tolist() == [True, False, True]
    assert frame["seen"][0] == pd.Timestamp("2024-02-01")
    assert frame.attrs["labels"] == {} and isinstance(frame.attrs["notes"], list)
    assert cfimp.read(tmp_path / "study.txt", dayfirst=False, **options)["seen"][0].month == 1


@pytest.mark.parametrize("ending", ["csv", "tsv", "tab", "txt", "dat", "csv.gz", "csv.bz2", "csv.xz", "zip"])
def test_read_text_by_its_ending(ending, tmp_path):
    pd.DataFrame({"a": [1, 2], "b": [0.5, 1.5]}).to_csv(tmp_path / f"study.{ending}", index=False)
    assert cfimp.read(str(tmp_path / f"study.{ending}")).to_dict("list") == {"a": [1, 2], "b": [0.5, 1.5]}


@pytest.mark.parametrize("ending", ["parquet", "pq"])
def test_read_parquet(ending, tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"a": [1, 2]}).to_parquet(tmp_path / f"study.{ending}")
    assert cfimp.read(tmp_path / f"study.{ending}")["a"].tolist() == [1, 2]


def test_read_a_sheet(tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}).to_excel(book, sheet_name="First", index=False)
        pd.DataFrame({"c": [5, 6], "d": [7, 8]}).to_excel(book, sheet_name="Second", index=False)
    assert cfimp.read(tmp_path / "book.xlsx", sheet="Second").to_dict("list") == {"c": [5, 6], "d": [7, 8]}


@pytest.mark.slow
def test_read_labels(tmp_path):
    pytest.importorskip("pyreadstat")
    path = tmp_path / "study.dta"
    pd.DataFrame({"smoke": [1, 2, 1]}).to_stata(
        path,
        write_index=False,
        variable_labels={"smoke": "Smoking habit"},
        value_labels={"smoke": {1: "Never", 2: "Daily"}},
    )
    frame = cfimp.read(path)
    assert frame["smoke"].tolist() == ["Never", "Daily", "Never"]
    assert frame.attrs["labels"] == {"smoke": "Smoking habit"}
    assert cfimp.read(path, value_labels=False)["smoke"].tolist() == [1, 2, 1]


@pytest.mark.parametrize(("experiment", "covariates"), [(1, 8), (2, 8), (3, 5)])
def test_simulate(experiment, covariates):
    data = cfimp.datasets.simulate(experiment=experiment, n=50, seed=1)
    assert list(data) == ["y", "w", *(f"x{j + 1}" for j in range(covariates))]
    assert (len(data), set(data.w), len(cfimp.datasets.simulate(experiment))) == (50, {0, 1}, 3000)
    assert_frame_equal(data, cfimp.datasets.simulate(experiment, 50, 1))
    assert not data.equals(cfimp.datasets.simulate(experiment, 50, 2))


def test_nhefs():
    pytest.importorskip("causaldata")
    datasets = cfimp.datasets
    coded, decoded = datasets.nhefs(), datasets.nhefs(decode=True)
    assert coded.shape == decoded.shape == (1566, 43)
    assert_starts_with(coded, ["wt82_71", "qsmk", "sex", "age"])
    assert coded.attrs["labels"] == datasets.NHEFS_LABELS and list(datasets.NHEFS_LABELS) == list(coded)
    assert datasets.NHEFS_FORMULA.startswith("wt82_71 ~ qsmk | sex + age")
    assert datasets.NHEFS_GROUPS["Age and smoking years"] == ["age", "smokeyrs"]
    for name, answers in (datasets.NHEFS_SCALES | datasets.NHEFS_CATEGORIES).items():
        assert decoded[name].tolist() == coded[name].map(answers).tolist()
    assert (datasets.NOISE_VARIANCE, datasets.CORRELATION) == (0.1, 0.9)
