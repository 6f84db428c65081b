"""A model predicts as its fit does, explains itself exactly, and holds none of the study's rows."""

import io
import itertools
import json
import math
import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp.kernel._boost import count_leaves, predict
from cfimp.learn.attribution import Background, shapley_values
from cfimp.storage.models import model_bytes
from cfimp.study.ranges import LEAST_PEOPLE

from support import trial, with_effect


def people(n, seed):
    data, rng = trial(n, seed=seed)
    data = data.assign(kind=rng.choice(["a", "b", "c"], n), x2=data.x2.mask(rng.random(n) < 0.1))
    corner = (data.x1 > 0) & (data.x3 > 0) & (data.kind != "a")  # no term can follow it, so trees must
    return with_effect(data, (data.x1 > 0) * (1 + (data.kind == "b")) + 0.3 * data.x1 * data.x3 + 2 * corner)


STUDY = people(1200, 0).assign(ward=[f"ward-{k % 97}" for k in range(1200)]).rename(index="patient-{}".format)
NEW = people(400, 1)


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit("y ~ w | x1 + x2 + x3 + kind", STUDY, cluster="ward", propensity=0.5, trees=200)


@pytest.fixture(scope="module")
def model(fit):
    return fit.model()


@pytest.mark.slow
def test_it_predicts_as_the_fit_does(fit, model):
    ours, theirs = model.predict(NEW), fit.predict(NEW)
    assert list(ours.columns) == [*theirs.columns[:-1], "outside_range", "supported"]
    for column in ("estimate", "mean_treated", "mean_control"):
        assert np.sqrt(np.mean((ours[column] - theirs[column]) ** 2)) < 0.1 * theirs.estimate.std()
    assert np.mean(abs(np.log(ours.std_error / theirs.std_error))) < 0.1
    np.testing.assert_allclose(ours.mean_treated - ours.mean_control, ours.estimate)


@pytest.mark.slow
def test_many_rows_get_the_numbers_of_few(model):
    trees = model._portable.comparisons[0].effect.trees
    codes = np.random.default_rng(0).integers(256, size=(1500, 4), dtype=np.uint8)
    assert len(trees.splits) >= 32
    parts = [predict(*trees, part) for part in np.split(codes, 5)]
    np.testing.assert_array_equal(predict(*trees, codes), np.concatenate(parts))
    many = model.predict(pd.concat([NEW] * 100))
    np.testing.assert_allclose(many.estimate, np.tile(model.predict(NEW).estimate, 100))


def test_people_outside_the_range_are_flagged(model):
    rows = NEW[:4].assign(x1=[0, 8, 0, 0], x2=0.0, x3=[0, 0, np.nan, 0], kind=["a", "a", "a", "z"])
    with pytest.warns(UserWarning, match="averaged over"):
        assert model.predict(rows).outside_range.tolist() == [False, True, True, True]
    with pytest.warns(UserWarning, match="'x1' are far outside"):
        assert model.predict(rows[:2].assign(x1=[0, 400])).estimate.isna().tolist() == [False, True]
    with pytest.raises(cfimp.CfimpError, match="x3"):
        model.predict(NEW.drop(columns="x3"))


def test_a_saved_or_pickled_model_is_the_same(model, tmp_path):
    for again in (cfimp.load(model.save(tmp_path / "m.cfimp")), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(again.predict(NEW), model.predict(NEW), check_exact=True)
        pd.testing.assert_frame_equal(again.explain(NEW[:5]), model.explain(NEW[:5]), check_exact=True)


def test_the_file_has_no_outcome_label_or_extreme_value(fit, model, tmp_path):
    def found(path):
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        numbers = np.concatenate(
            [np.frombuffer(part) for name, part in members.items() if name.endswith(".f8")]
        )
        text = members["fit.json"].decode()
        return {
            "outcomes": np.isin(STUDY.y, numbers).any() or any(f"{y:.9f}"[:-1] in text for y in STUDY.y),
            "labels": "patient-" in text,
            "clusters": "ward" in text or "cluster.f8" in members,
            "extremes": np.isin(STUDY[["x1", "x2", "x3"]].agg(["min", "max"]), numbers).any(),
        }

    assert all(found(fit.save(tmp_path / "fit.cfimp")).values())
    assert not any(found(model.save(tmp_path / "model.cfimp")).values())


@pytest.mark.slow
def test_a_name_within_a_longer_one_keeps_nothing_of_that():
    data = STUDY.rename(columns={"x1": "b", "y": "bp", "x3": "bmi", "x2": "m"})
    fit = cfimp.fit("center(bp) ~ w | b + center(bmi) | m", data, trees=100, labels={"m": "Secret", "b": "B"})
    kept = fit.model()._portable.names
    assert list(kept.scalings) == ["center(bmi)"] and kept.labels == {"b": "B"}


@pytest.mark.slow
def test_validating_by_site_says_if_it_cannot_centre_as_the_fit_did():
    fit = cfimp.fit("y ~ w | x1", STUDY, trees=100, centering={"outcome": "forest", "treatment": "stack"})
    with pytest.warns(UserWarning, match="centred by the stack"):
        fit.validate(by=np.arange(len(STUDY)) % 2)


def test_no_leaf_rests_on_a_few_people(fit, model):
    one, codes = model._portable.comparisons[0], model._portable.encoding(fit.study.X).codes
    for trees in (one.effect.trees, one.log_error.trees, one.baseline.trees):
        counts = count_leaves(trees.splits, codes)
        assert (counts[trees.values != 0] >= LEAST_PEOPLE).all()
    assert len(one.effect.trees.values)


def test_explanations_equal_shapley_values_by_brute_force(model):
    portable = model._portable
    effect, shares = portable.comparisons[0].effect, np.tile([[0.5], [0.3], [0.2]], 4)
    points = np.array([[-1, np.nan, 0.2, 0], [0.3, 1, -0.7, 1], [1.5, -0.4, 1.1, 2]])
    picks = np.array(list(itertools.product(range(3), repeat=4)))
    grid, chances = np.take_along_axis(points, picks, 0), np.take_along_axis(shares, picks, 0).prod(axis=1)
    X = np.array([[0.8, -1.2, -0.3, 1], [-0.5, np.nan, 1.7, 2]])

    def worth(x, held):
        return chances @ effect.predict(portable.encoding(np.where(np.isin(range(4), held), x, grid)))

    def value(x, j):
        others = [k for k in range(4) if k != j]
        sets = [held for size in range(4) for held in itertools.combinations(others, size)]
        return sum((worth(x, (*held, j)) - worth(x, held)) / math.comb(3, len(held)) / 4 for held in sets)

    assert len(effect.trees.values) and len(effect.terms.limits) > 1
    mean, values = shapley_values(effect, portable.encoding, Background(points, shares), X)
    np.testing.assert_allclose(values, [[value(x, j) for j in range(4)] for x in X], atol=1e-10)
    assert mean == pytest.approx(worth(X[0], ()))
    np.testing.assert_allclose(model.explain(NEW).sum(axis=1), model.predict(NEW).estimate, atol=1e-10)


@pytest.mark.slow
def test_a_variable_that_the_model_does_not_use_gets_exactly_zero():
    rare = STUDY.assign(rare=1 * (np.arange(1200) < 4))  # too few for a leaf or a term
    parts = cfimp.fit("y ~ w | x1 + rare", rare, trees=100).model().explain(rare[:20])
    assert (parts["rare"] == 0).all() and (parts["x1"] != 0).all()


def test_the_plot_is_of_one_person(model):
    labels = [label.get_text() for label in model.plot(NEW[:1]).axes[0].get_yticklabels()]
    assert any(label.startswith("x1") for label in labels)
    with pytest.raises(cfimp.CfimpError, match="one person"):
        model.plot(NEW)


def test_a_damaged_or_newer_file_is_refused(model, tmp_path, monkeypatch):
    path, portable = tmp_path / "m.cfimp", model._portable
    whole = model_bytes(portable, "m")
    assert json.loads(zipfile.ZipFile(io.BytesIO(whole)).read("fit.json"))["model_version"] == 2
    one = portable.comparisons[0]
    splits = one.effect.trees.splits.copy()
    splits[0, 0, 0] = 99
    wild = one._replace(effect=one.effect._replace(trees=one.effect.trees._replace(splits=splits)))
    for contents in (
        whole[:-200],
        model_bytes(replace(portable, comparisons=[wild]), "m"),
        model_bytes(replace(portable, comparisons=[one, one]), "m"),
        model_bytes(replace(portable, ranges=portable.ranges._replace(low=portable.ranges.high + 1)), "m"),
    ):
        path.write_bytes(contents)
        with pytest.raises(cfimp.CfimpError, match=r"damaged|not a"):
            cfimp.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("cfimp.storage.models.MODEL_VERSION", 3)
        model.save(path)
    with pytest.raises(cfimp.CfimpError, match="Upgrade cfimp"):
        cfimp.load(path)
