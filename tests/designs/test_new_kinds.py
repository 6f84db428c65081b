"""A kind of study is one class, and nothing outside `cfimp.designs` asks which it has."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import cfimp
from cfimp.designs import kinds
from cfimp.study.outcome import Outcome

from support import QUICK, trial

ROOT = Path(__file__).parents[2]
ASKS = re.compile(
    r"\.contrast is (not )?[Nn]one|(outcome|treatment)\.kind (==|!=|in)"
    r"|isinstance\([\w.]*(outcome|treatment|scale)\b"
    r"|import .*\b(Dose|Binary|TwoArms|Continuous|TimeToEvent|OneOfSeveral)\b"
    r"|(study|outcome)\.(time|status|horizon)\b"
)


@dataclass(frozen=True, eq=False)
class Mark(Outcome):
    """Marks as percentages of the highest, with a field for each row too."""

    kind = "mark"
    saved = {"full": float}
    saved_arrays = {"raw": float}
    bounds = (0.0, 1.0)
    display_factor = 100.0
    unit = "percentage points"
    noun = "mark"

    full: float
    raw: np.ndarray

    @classmethod
    def recognise(cls, values):
        return cls(float(values.data.max()), values.data) if values.data.min() >= 0 else None

    def encode(self, values, name, remarks):
        return values.data / self.full

    def definition(self, name):
        return f"Full marks are {self.full:g}, and {np.sum(self.raw == self.full)} had them."


@pytest.mark.slow
def test_a_new_outcome_with_its_own_fields_is_fitted_saved_loaded_and_reported(monkeypatch, tmp_path):
    usual = kinds.OUTCOMES
    monkeypatch.setattr(kinds, "OUTCOMES", (Mark, *usual))
    frame, rng = trial(600)
    marks = rng.integers(0, 31, 600) + 20 * frame.w
    fit = cfimp.fit("y ~ w | .", frame.assign(y=marks), **QUICK)
    path = fit.save(tmp_path / "marks.cfimp")
    for copy in (cfimp.load(path), pickle.loads(pickle.dumps(fit))):
        assert copy.study.design.outcome.full == 50
        assert np.array_equal(copy.study.design.outcome.raw, marks)
        assert copy.ate().equals(fit.ate())
    page = copy.report(tmp_path / "marks.html", subgroups=["x1"]).read_text("utf-8")
    assert re.search(r"by [34]\d(\.\d+)?\spercentage points ", page) and "the baseline mark" in page
    assert f"Full marks are 50, and {np.sum(marks == 50)} had them." in page
    monkeypatch.setattr(kinds, "OUTCOMES", usual)
    with pytest.raises(cfimp.CfimpError, match="mark"):
        cfimp.load(path)


def test_nothing_else_asks_for_the_kind_or_reads_a_time():
    files = [*ROOT.glob("cfimp/**/*.py"), *ROOT.glob("templates/**/*.html")]
    asking = {file.relative_to(ROOT).parts[1] for file in files if ASKS.search(file.read_text("utf-8"))}
    assert asking == {"designs", "storage"}
