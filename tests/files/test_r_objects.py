"""Data frames beside other R objects, and within lists."""

import pytest

import cfimp

from r_files import RAW, UNBOUND, difftime, frame, named_list, numbers, rds, workspace

ONE, TWO = (frame([("y", numbers([k, 2.5]))]) for k in (1, 2))


def read(tmp_path, content, **options):
    (path := tmp_path / ("a.RData" if content.startswith(b"RD") else "a.rds")).write_bytes(content)
    return cfimp.read(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        workspace([("trial", ONE), ("key", RAW)]),
        workspace([("model", named_list([("promise", UNBOUND)])), ("trial", ONE)]),
        rds(frame([("y", numbers([1, 2])), ("key", RAW)])),
    ],
    ids=["raw", "glm", "raw column"],
)
def test_an_object_that_cannot_be_passed_over_is_not_called_damage(tmp_path, content):
    with pytest.raises(cfimp.CfimpError, match=r"cannot be read or passed over.*saveRDS") as caught:
        read(tmp_path, content)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (workspace([("study", named_list([("n", numbers([2])), ("linelist", ONE)]))]), "study$linelist"),
        (rds(named_list([("sites", named_list([("", ONE)]))])), "sites[[1]]"),
    ],
    ids=["workspace", "rds"],
)
def test_a_frame_in_a_list_is_read_with_a_note(tmp_path, content, name):
    table = read(tmp_path, content)
    assert table["y"].tolist() == [1, 2.5]
    assert name in table.attrs["notes"][0]


def test_several_frames_in_a_list_are_named(tmp_path):
    content = rds(named_list([("first", ONE), ("second", TWO)]))
    with pytest.raises(cfimp.CfimpError, match="'first', 'second'"):
        read(tmp_path, content)
    assert read(tmp_path, content, sheet="second")["y"][0] == 2


def test_a_frame_on_its_own_comes_before_the_copy_in_a_model(tmp_path):
    content = workspace([("model", named_list([("data", TWO)])), ("trial", ONE)])
    assert read(tmp_path, content)["y"][0] == 1
    assert read(tmp_path, content, sheet="model$data")["y"][0] == 2


@pytest.mark.parametrize(("units", "days"), [("weeks", 21), ("days", 3), ("hours", 0.125)])
def test_a_difftime_keeps_its_unit(tmp_path, units, days):
    table = read(tmp_path, rds(frame([("stay", difftime([3, 6], units))])))
    assert (table["stay"].dt.total_seconds() / 86400).tolist() == [days, 2 * days]
