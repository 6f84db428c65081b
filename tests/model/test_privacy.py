"""Nothing about one person leaves in a model's file or a report."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import cfimp


def people(n):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(
        {
            "income": rng.lognormal(10, 1, n),
            "dose": np.where(np.arange(n) < max(3, n // 25), rng.gamma(2, 10, n), 0),
            "seen": pd.Timestamp("1990-01-01") + pd.to_timedelta(rng.uniform(0, 9000, n), "D"),
            "job": np.where(np.arange(n) < 4, "astronaut", rng.choice(["clerk", "nurse"], n)),
            "w": np.arange(n) % 2,
        }
    )
    effect = (data.income > 22_000) + data.dose / 20 + (data.seen.dt.year > 2005) + (data.job != "nurse")
    return data.assign(y=np.exp(data.w * effect / 3 + rng.normal(0, 0.2, n)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 200, 5000])
def test_no_number_in_a_models_file_is_anybodys_own(n, tmp_path, monkeypatch):
    monkeypatch.setattr("cfimp.model.distilling.FURTHEST", np.inf)  # else the smallest has no model
    fit = cfimp.fit("y ~ w | .", people(n), trees=100, propensity=0.5)
    model = fit.model()
    with zipfile.ZipFile(model.save(tmp_path / "model.cfimp")) as archive:
        text = archive.read("fit.json").decode()
        arrays = [np.frombuffer(archive.read(name)) for name in archive.namelist() if name.endswith(".f8")]
    numbers = np.concatenate([*arrays, np.array(re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text), float)])
    numbers = np.unique(numbers[np.isfinite(numbers)])
    assert "astronaut" not in text and ("nurse" in text) == (np.sum(people(n).job == "nurse") >= 10)

    def holds(values, own):
        near = np.searchsorted(own, values).clip(1, len(own) - 1)
        return np.isclose([own[near - 1], own[near]], values, rtol=1e-12, atol=0).any()

    for x, (*_, mean, spread) in zip(fit.study.X.T[:3], model._portable.encoding.scaling, strict=False):
        values, counts = np.unique(x, return_counts=True)
        own = values[counts < 10]
        assert holds(np.array([(own[0] - mean) / spread]) * spread + mean, own)
        assert not holds(numbers, own) and not holds(numbers * spread + mean, own)
    outcomes = np.sort(fit.study.y)
    assert not holds(numbers, outcomes) and not holds(np.exp(numbers.clip(max=50)), outcomes)


@pytest.mark.slow
def test_a_model_that_would_need_a_few_people_is_refused():
    with pytest.raises(cfimp.CfimpError, match="none that does is close"):
        cfimp.fit("y ~ w | .", people(30), trees=100, propensity=0.5).model()


@pytest.mark.slow
def test_a_report_names_no_rare_level_and_gives_no_outcome_of_a_few(tmp_path):
    data = people(600).assign(y=np.arange(600) % 7 < 2)
    data["ward"] = np.select([data.index < 8, data.index < 60], ["Isolation", "Surgical"], "Medical")
    fit = cfimp.fit("y ~ w | income + job + ward", data, trees=100, propensity=0.5)
    page = fit.report(tmp_path / "r.html", subgroups=["job", "ward"]).read_text(encoding="utf-8")
    assert "astronaut" not in page and "astronaut" in fit.subgroups("job").index
    denominators = {
        int(n) for n in re.findall(r"\b\d+(?:/| of )(\d+)\b", re.sub("<svg.*?</svg>", "", page, flags=re.S))
    }
    assert 300 in denominators and not {4, 2} & denominators
    assert not {26, 270} <= denominators  # which leave the four of each arm in isolation
