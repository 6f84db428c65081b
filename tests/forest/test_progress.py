import numpy as np
import pytest

import cfimp
from cfimp.forest import Runner, Sample, Settings, progress, variant_means
from cfimp.forest.blocks import Job

from support import trial


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {}),
        ("y", {"centering": "forest", "inference": False}),
        ("y", {"trees": 400}),
        ("y > 0", {"trees": 400}),
        ("Surv(exp(y), y % 0.1 < 0.08)", {"horizon": 1}),
    ],
)
def test_one_bar_serves_a_fit_and_foresees_its_work(outcome, options, monkeypatch, capsys):
    monkeypatch.setattr("cfimp.forest.memory.BLOCK_BYTES", 2 * 64 * 1600)  # two variants of all rows
    monkeypatch.setattr("cfimp.forest.memory.SHARING_VARIANTS", 1)
    advance, steps, foreseen = progress.Progress.advance, [], []
    monkeypatch.setattr(
        "cfimp.model.stages.learner_work",
        lambda *given: foreseen.append(progress.learner_work(*given)) or foreseen[-1],
    )

    def noted(self, work, label):
        steps.append((self, work, label))
        advance(self, work, label)

    monkeypatch.setattr(progress.Progress, "advance", noted)
    cfimp.fit(f"{outcome} ~ w | .", trial(1600)[0], progress=True, **{"trees": 100} | options)
    [bar] = {bar for bar, *_ in steps}
    forests = sum(work for _, work, label in steps if label != "Learners")
    assert forests == pytest.approx(bar._bar.total - sum(foreseen), rel=0.04)
    # How often the learners are fitted depends on what they find.
    assert sum(work for _, work, _ in steps) == pytest.approx(bar._bar.total, rel=0.2)
    assert bar._bar.n < bar._bar.total
    assert " left" in capsys.readouterr().err


def test_a_large_study_has_more_than_40_blocks_and_the_same_bits_on_any_threads(monkeypatch):
    monkeypatch.setattr("cfimp.forest.blocks.MANY_ROWS", 100)
    X = np.random.default_rng(0).normal(size=(200, 3))
    sample, y, w = Sample(X), X[:, 0] * X[:, 1], X[:, 1].copy()
    for trees in (1, 55, 220, 2000):
        blocks = Job(sample, y, w, X, Settings(trees), compared=True).blocks()
        assert [tree for block in blocks for tree in block] == list(range(trees))
    assert len(blocks) == 63
    one, many = (
        [
            means.effect()
            for means in variant_means(sample, y, w, [(), (0,), (1,)], Settings(100), Runner(threads))
        ]
        for threads in (1, 12)
    )
    np.testing.assert_array_equal(one, many)
