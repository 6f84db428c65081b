"""A fit that cannot fit is refused before any tree is grown, with settings that would do."""

import pytest

import cfimp

DATA = cfimp.datasets.simulate(1, n=5000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("available", "remedy", "rows", "options"),
    [
        (5e6, "Use threads=3,", 5000, {"threads": 3}),
        (
            3.5e6,
            'Use centering="forest", inference=False and threads=1,',
            5000,
            {"threads": 1, "centering": "forest", "inference": False},
        ),
        (1e6, "Use at most 1,344 rows, with threads=1,", 1344, {"threads": 1}),
    ],
)
def test_the_remedy_of_a_refusal_works(monkeypatch, available, remedy, rows, options):
    monkeypatch.setattr("cfimp.forest.memory.memory_bytes", lambda: available)
    with monkeypatch.context() as patch:
        patch.delattr("cfimp.forest.Runner.run")
        with pytest.raises(cfimp.CfimpError, match=remedy):
            cfimp.fit("y ~ w | .", DATA, threads=8)
    assert cfimp.fit("y ~ w | .", DATA.head(rows), trees=50, **options).n == rows


def test_a_large_need_is_announced_beside_the_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr("cfimp.model.pipeline.NOTABLE_BYTES", 1e5)
    for progress in (True, False):
        cfimp.fit(
            "y ~ w | .", DATA.head(500), trees=50, centering="forest", inference=False, progress=progress
        )
        assert ("GB of memory" in capsys.readouterr().err) == progress
