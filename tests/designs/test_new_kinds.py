"""A kind of study is one class, and nothing outside `cfimp.designs` asks which it has."""

import re
from pathlib import Path

import cfimp
from cfimp.designs import design
from cfimp.designs.outcome import Outcome

from support import QUICK, trial

ROOT = Path(__file__).parents[2]
ASKS = re.compile(
    r"(?<!designs)\.(dose|binary_outcome|dose_variance)\b|\.contrast is (not )?[Nn]one"
    r"|(outcome|treatment)[._]kind (==|!=|in)|import .*\b(Dose|Binary|TwoArms|Continuous)\b"
    r"|isinstance\([\w.]*(outcome|treatment|scale)\b|import .*\b(TimeToEvent|OneOfSeveral)\b"
)


class Share(Outcome):
    """The example of docs/architecture.md."""

    kind = "share"
    bounds = (0.0, 1.0)
    display_factor = 100.0
    unit = "percentage points"
    noun = "share"

    @classmethod
    def recognise(cls, values):
        within = values.has_many_numbers() and ((values.data >= 0) & (values.data <= 1)).all()
        return cls() if within else None

    def encode(self, values, name, remarks):
        return values.data


def test_a_new_outcome_is_fitted_saved_and_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(design, "OUTCOMES", (Share, *design.OUTCOMES))
    frame, rng = trial(600)
    fit = cfimp.fit("y ~ w | .", frame.assign(y=rng.uniform(0, 0.5, 600) + 0.4 * frame.w), **QUICK)
    page = cfimp.load(fit.save(tmp_path / "share.cfimp")).report(tmp_path / "share.html").read_text("utf-8")
    assert re.search(r"of [34]\d(\.\d+)?\spercentage points .* The share is higher with w", page)


def test_nothing_else_asks_for_the_kind():
    files = [*ROOT.glob("cfimp/**/*.py"), *ROOT.glob("templates/**/*.html")]
    asking = {file.parent.name for file in files if ASKS.search(file.read_text(encoding="utf-8"))}
    assert asking == {"designs"}
