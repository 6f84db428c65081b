"""What every reader shares: the caller's options, the notes, the size limit and the column names."""

import contextlib
import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cfimp.base.arguments import is_whole
from cfimp.base.errors import CfimpError
from cfimp.base.names import fold, listing, suggestion
from cfimp.files.native import ChildFailure

# Of a file, and of what it unpacks to. Text takes ten times its size in memory while it is read.
MAX_FILE_BYTES = 2**30
MAX_LINES = 20_000_000  # even a short line can take 300 bytes of memory while it is read
CHUNK_BYTES = 2**20
LOAD_IT_YOURSELF = "Load the columns that you need with pandas or Polars, and pass the frame."


@dataclass(frozen=True)
class Request:
    """One call of `cfimp.read`: its arguments, and the labels and notes gathered so far."""

    path: Path
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    dayfirst: bool | None
    skip: Sequence[int]
    missing: Sequence[str | float]
    value_labels: bool
    yearfirst: bool | None = None
    #: What messages call the file, if `path` is an unpacked copy.
    name: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    level_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    #: By a name that several columns had, the new names of all but the first.
    repeated: dict[str, list[str]] = field(default_factory=dict)
    #: The columns with formulas that no spreadsheet has calculated.
    unsaved: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise CfimpError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        for option in ("dayfirst", "yearfirst"):
            if getattr(self, option) not in (None, True, False):
                raise CfimpError(f"{option} must be True or False, not {getattr(self, option)!r}.")
        mark = self.separator
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n'):
            raise CfimpError(f"separator must be one character, such as ';', not {mark!r}.")
        if not isinstance(self.skip, list | tuple | range) or not all(
            is_whole(line) and line > 0 for line in self.skip
        ):
            raise CfimpError(f"skip must be a list of line numbers, counted from 1, not {self.skip!r}.")
        object.__setattr__(self, "skip", [int(line) for line in self.skip])
        if not isinstance(self.missing, list | tuple):
            raise CfimpError(f"missing must be a list, such as [-999, 'unknown'], not {self.missing!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise CfimpError(f"{self.encoding!r} is not an encoding, as 'cp1252' is.") from None

    def error(self, message: str) -> CfimpError:
        return CfimpError(f"{self.name or self.path.name}: {message}")

    def note(self, message: str) -> None:
        self.notes.append(f"{self.name or self.path.name}: {message}")

    @contextlib.contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Blame the file for a library's failure. They raise all kinds of exceptions on damaged input."""
        try:
            yield
        except (CfimpError, MemoryError, PermissionError):
            raise
        except ChildFailure as error:
            raise self.error(
                f"The Python process that reads {kind} failed ({error}). The file may be sound: check this "
                "installation of Python, and any sitecustomize.py."
            ) from error
        except Exception as error:
            raise self.error(
                f"Cannot be read as {kind} ({str(error) or type(error).__name__}). It may be damaged, "
                "protected by a password, or in another format than its name says. Export it again."
            ) from error


def check_size(size: int, request: Request) -> None:
    """Refuse a file that is empty, or too large as it is or once unpacked."""
    if size == 0:
        raise request.error("The file is empty. Export it again.")
    if size > MAX_FILE_BYTES:
        raise request.error(
            f"It holds {size:,} bytes or more; the limit is {MAX_FILE_BYTES:,}. {LOAD_IT_YOURSELF}"
        )


def chosen_table(names: Sequence[str], request: Request) -> str:
    """Return the table that ``sheet`` names, or the only one."""
    if request.sheet is None and len(names) > 1:
        raise request.error(
            f"It holds the tables {listing(names)}. Choose one, such as read(path, sheet={names[0]!r}) or "
            f"--sheet {names[0]!r}."
        )
    wanted = names[0] if request.sheet is None else str(request.sheet)
    if (
        found := wanted
        if wanted in names
        else next((name for name in names if fold(name) == fold(wanted)), None)
    ) is None:
        raise request.error(f"There is no sheet or table {wanted!r}. {suggestion(wanted, names)}")
    return found


def column_names(given: Sequence[str], request: Request) -> list[str]:
    """Trim the names, name a nameless column by its place, and number a name that occurs again."""
    trimmed = [" ".join(unicodedata.normalize("NFC", written).split()) for written in given]
    written, places, copies = set(trimmed), dict[str, int](), dict[str, list[str]]()
    for place, name in enumerate(trimmed, start=1):
        if not name:
            name = f"column_{place}"
            request.note(f"Column {place} has no name, and is called {name!r}.")
        if name in places:
            others = copies.setdefault(name, [])
            numbered = (f"{name}_{k}" for k in itertools.count(len(others) + 2))
            others.append(name := next(new for new in numbered if new not in written and new not in places))
        places[name] = place
    for name, others in copies.items():
        request.note(
            f"Columns {listing([places[one] for one in (name, *others)])} have the same name, {name!r}. "
            f"The first keeps it, and the {'others are' if others[1:] else 'second is'} called "
            f"{listing(others)}."
        )
    request.repeated.update(copies)
    return list(places)
