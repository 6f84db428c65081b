"""Text that is not Unicode, in each format that may not say so."""

import pandas as pd
import pyreadstat
import pytest

import cfimp

from r_files import frame, rds, strings

WORDS = ["Crohn’s disease", "Sjögren"]
WRITERS = {".xpt": pyreadstat.write_xport, ".sav": pyreadstat.write_sav, ".dta": pyreadstat.write_dta}


def written(path, words, encoding):
    """Write the words' bytes in place of as many plain letters."""
    encoded = [word.encode(encoding) for word in words]
    plain = [letter * len(word) for letter, word in zip("QJ", encoded, strict=True)]
    if path.suffix == ".rds":
        path.write_bytes(rds(frame([("dx", strings(encoded))])))
        return path
    (WRITERS | {".por": pyreadstat.write_por})[path.suffix](pd.DataFrame({"dx": plain}), path)
    data = path.read_bytes()
    for letters, word in zip(plain, encoded, strict=True):
        data = data.replace(letters.encode(), word)
    path.write_bytes(data)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("ending", [*WRITERS, ".rds"])
def test_western_text_is_read_with_a_note(tmp_path, ending):
    table = cfimp.read(written(tmp_path / f"a{ending}", WORDS, "cp1252"))
    assert table["dx"].tolist() == WORDS
    [note] = table.attrs["notes"]
    assert "Windows-1252" in note and "Sjögren" in note


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".xpt", ".rds", ".dta"])
def test_another_script_is_not_taken_for_western(tmp_path, ending):
    words = ["Болезнь Крона", "Диабет"]
    path = written(tmp_path / f"a{ending}", words, "cp1251")
    assert cfimp.read(path)["dx"].tolist() == cfimp.read(path, encoding="cp1251")["dx"].tolist() == words


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp949", ["성별", "남자", "여자"]),
        ("cp1251", ["пол", "мужской", "женский"]),
        ("cp1250", ["płeć", "mężczyzna", "kobieta"]),
        ("cp932", ["性別", "男性", "女性"]),
        ("cp1252", ["Größe", "groß", "mäßig"]),
        ("utf-32", ["âge", "élevé", "bas"]),
    ],
)
def test_a_spreadsheets_csv_is_read_in_its_own_code_page(tmp_path, encoding, words):
    lines = [f"id;{words[0]}", *(f"{k};{words[1 + k % 2]}" for k in range(200))]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    assert cfimp.read(tmp_path / "a.csv")[words[0]][:2].tolist() == words[1:]


def test_what_r_marks_as_latin1_has_the_apostrophe_of_windows(tmp_path):
    (path := tmp_path / "a.rds").write_bytes(
        rds(frame([("dx", strings([word.encode("cp1252") for word in WORDS], latin1=True))]))
    )
    assert cfimp.read(path)["dx"].tolist() == WORDS


@pytest.mark.slow
def test_a_portable_file_says_that_it_lost_its_accents(tmp_path):
    assert "cannot hold accents" in cfimp.read(written(tmp_path / "a.por", WORDS, "cp1252")).attrs["notes"][0]
