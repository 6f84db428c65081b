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
#: Words in a label that still reads as a name.
LONGEST_NAME = 8
#: First words of labels that are never a proper name.
COMMON_WORDS = frozenset(
    """
    active acute admission age alcohol allergy annual antibiotic antiretroviral any arm asthma average
    baseline birth bleeding blood body bowel cancer cardiac cardiovascular category cause center centre
    change chemotherapy cholesterol chronic cigarettes class clinic colitis comorbidity cost country current
    daily date days death depression diabetes diagnosis diastolic difficult disease distance dose drinking
    drug duration education employment ethnicity event exercise experience exposure family fasting female
    first free gender glucose grade group haemoglobin hay headache heart height hemoglobin hepatitis high
    highest history hospital hours household hypertension income infection insurance intervention kidney
    length level liver location low lunch lung male malignant marital mean medical medication mental months
    mortality nerve nervous number obesity occupation other outcome overall pain pancreatic pancreatitis
    party patient peptic physical positive pregnancy previous primary prior programme question quitting race
    reading recurrence regimen region renal respiratory response right risk school schooling score serum
    severity sex site size smoker smoking stage status stroke surgery survival symptoms systolic teacher
    temperature test therapy time total treatment tuberculosis tumor tumour type usual vaccination waist
    weeks weight year years
    """.split()  # noqa: SIM905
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
    common = first.istitle() and first.lower() in COMMON_WORDS and not any(word.istitle() for word in rest)
    return label[0].lower() + label[1:] if common and label.startswith(first) else label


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
