"""Lists, names and verdicts as they stand in a sentence."""

import re
import textwrap
from collections.abc import Sequence

from cfimp.text import numbers

#: The one wording of each verdict, from which every sentence that states it is built.
DETECTED = "there is evidence that the effect varies"
NOT_DETECTED = "no variation in the effect was detected"
NOT_TESTED = "variation in the effect could not be tested"
#: A value that only says yes, perhaps after a code that sorts it.
YES = re.compile(r"(\d+[\W_]+)?(yes|y|true)", re.IGNORECASE)
NO = re.compile(r"(\d+[\W_]+)?(no|n|false)", re.IGNORECASE)
#: Words in a label that still reads as a name.
LONGEST_NAME = 8
#: First words of labels that are never a proper name.
COMMON_WORDS = frozenset(
    """
    active acute adherence admission age albumin alcohol allergy annual anterior antibiotic antiretroviral
    anxiety any arm aspirin asthma atrial average baseline bilirubin birth bleeding blood body bowel cancer
    cardiac cardiovascular category cause center centre change chemotherapy cholesterol chronic cigarettes
    class clinic cognitive colitis comorbidity consciousness cost country creatinine current daily date days
    death delay depression diabetes diagnosis diastolic differentiation difficult disease distance dose
    drinking drug duration earnings education employment episodes ethnicity event exercise experience exposure
    extent face family fasting female fever first follow frailty free function gender glucose grade group
    haemoglobin hay headache heart height hemoglobin heparin hepatitis high highest history hospital hours
    household hypertension income infarct infection insulin insurance intervention iron job kidney leg length
    level liver location low lunch lung lymph male malignant marital married mean medical medication mental
    months mortality myocardial nerve nervous no nodes not number obesity obstruction occupation other outcome
    overall pain pancreatic pancreatitis party patient peptic perforation physical positive pregnancy previous
    primary prior programme pulse question quitting race reading recent recurrence regimen region relapse
    renal respiratory response right risk school schooling score serum severity sex site size sleep smoker
    smokes smoking stage statin status stress stroke surgery survival symptoms systolic teacher temperature
    test therapy time total training treatment tuberculosis tumor tumour type usual vaccination visible visits
    visual vitamin waist weeks weight year years
    """.split()  # noqa: SIM905
)
#: Endings that a name seldom has.
COMMON_FORM = re.compile(
    r"(?!Beijing|Cushing|Wyoming|Florence|Lawrence)[A-Z][a-z]{2,}"
    r"(ing|ness|ity|[st]ion|ment|ure|a?emia|itis|osis|[ae]nc[ey]|logy|tomy|pathy|rapy|"
    r"[lst]ed|ous|ive|ary|cal)s?"
)
#: Words that often follow a person's or a place's name.
AFTER_NAMES = (
    "s",
    "class",
    "coma",
    "criteria",
    "disease",
    "grade",
    "index",
    "scale",
    "score",
    "stage",
    "syndrome",
)


def capitalised(clause: str) -> str:
    """Start a sentence with a clause, and leave its other letters as they are."""
    return clause[:1].upper() + clause[1:]


def in_sentence(label: str) -> str:
    """Fit a label into a sentence: quoted if it is a sentence itself, and in lower case where that is safe.

    Only a common first word loses its capital, since any other may be a name, as in "Karnofsky score".

    Examples
    --------
    >>> [in_sentence(label) for label in ("Weight (kg)", "Karnofsky score", "Do you smoke?")]
    ['weight (kg)', 'Karnofsky score', '“Do you smoke?”']
    """
    if re.search(r"[?!;]|\w{4}\.( |$)", label) or len(label.split()) > LONGEST_NAME:
        return f"“{label}”"
    first, *rest = re.findall(r"[^\W\d_]+", label) or [""]
    is_word = first.lower() in COMMON_WORDS or (COMMON_FORM.fullmatch(first) and not _follows_a_name(rest))
    common = first.istitle() and is_word and not any(word.istitle() for word in rest)
    return label[0].lower() + label[1:] if common and label.startswith(first) else label


def may_be_name(text: str) -> bool:
    """Say whether a label in a sentence has a capital that is not plainly a name's or an abbreviation's.

    Examples
    --------
    >>> list(map(may_be_name, ["Ferritin", "Killip class", "BMI", "age"]))
    [True, False, False, False]
    """
    first, *rest = text.split() or [""]
    return first.isalpha() and first.istitle() and not _follows_a_name(rest)


def _follows_a_name(rest: Sequence[str]) -> bool:
    return bool(rest) and rest[0].lower() in AFTER_NAMES


def joined(items: Sequence[str], most: int = 6) -> str:
    """Join names as a sentence does, and count those beyond the first `most`."""
    if len(items) > most + 1:
        items = [*items[:most], numbers.count(len(items) - most, "other")]
    separator = "; " if any("," in item and not item.startswith("“") for item in items) else ", "
    return items[0] if len(items) == 1 else f"{separator.join(items[:-1])} and {items[-1]}"


def shortened(text: str, length: int) -> str:
    """Return as many whole sentences as fit in `length` characters, or else as many words."""
    if len(text) <= length:
        return text
    sentences, stop, _ = text[: length + 1].rpartition(". ")
    return f"{sentences}." if stop else textwrap.shorten(text, length, placeholder=" …")
