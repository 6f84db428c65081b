"""The trees and leaves follow the rows, unless they are given or the method is the paper's."""

from dataclasses import asdict

import numpy as np
import pytest

import cfimp
from cfimp.designs.build import build_study
from cfimp.forest import Settings
from cfimp.model.inputs import FOLLOW_THE_ROWS, settings_for

from support import trial


def chosen(n, treated=0.5, **given):
    study = build_study("y ~ w | x1", trial(n)[0].assign(w=1 * (np.arange(n) < treated * n)))
    arguments = asdict(Settings()) | dict.fromkeys(FOLLOW_THE_ROWS) | {"centering": "stack"} | given
    settings = settings_for(study, arguments)
    return settings.trees, settings.min_node_size, settings.sample_fraction


@pytest.mark.parametrize(
    ("n", "given", "expected"),
    [
        (5000, {}, (2000, 5, 0.5)),
        (80_000, {}, (240, 40, 0.5)),
        (80_000, {"treated": 0.02}, (240, 5, 0.5)),
        (80_000, {"centering": "forest"}, (2000, 5, 0.5)),
        (80_000, {"trees": 2000}, (2000, 40, 0.5)),
        (400_000, {}, (100, 107, 0.4)),
        (400_000, {"trees": 2000, "min_node_size": 5}, (2000, 5, 0.5)),
    ],
)
def test_the_settings(n, given, expected):
    assert chosen(n, **given) == expected


def test_few_clusters_are_not_drawn_more_sparingly():
    assert Settings.for_size(10**6, 10**6, 40).sample_fraction == 0.5


def test_a_fit_records_and_saves_what_it_used(tmp_path, monkeypatch):
    monkeypatch.setattr("cfimp.forest.settings.SMALL_STUDY", 10)
    data = trial(400)[0]
    fit = cfimp.fit("y ~ w | x1", data, inference=False)
    used = {name: getattr(fit.settings, name) for name in ("trees", "min_node_size")}
    assert used["trees"] < 2000 and used["min_node_size"] > 5
    np.testing.assert_array_equal(cfimp.fit("y ~ w | x1", data, inference=False, **used).effects, fit.effects)
    assert cfimp.load(fit.save(tmp_path / "a.cfimp")).settings == fit.settings
