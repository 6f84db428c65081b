"""The calls into compiled parsers, made in a child process: a damaged file can crash them.

The child runs this file as a script, so it imports nothing of cfimp and starts quickly. joblib's pool takes
half a second to start, and cannot be used in a worker of multiprocessing.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

SHOWN_LINES = 3  # of what the child last wrote to standard error


class ChildFailure(Exception):
    """The child could not do its work, for a reason that has nothing to do with the file."""


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the result of one of this module's functions. A failure of the parser is a RuntimeError.

    The two processes talk through a file, since whatever Python runs as it starts may print.
    """
    with tempfile.TemporaryDirectory(prefix="cfimp-") as folder:
        call, answer = Path(folder, "call"), Path(folder, "answer")
        call.write_bytes(pickle.dumps((list(map(str, sys.path)), function.__name__, arguments)))
        try:
            child = subprocess.run(
                [sys.executable, "-P", __file__, folder], stdin=subprocess.DEVNULL, capture_output=True
            )
        except OSError as error:
            raise ChildFailure(str(error)) from error
        if not answer.exists():
            said = " ".join(child.stderr.decode(errors="replace").strip().splitlines()[-SHOWN_LINES:])
            if call.exists() or child.returncode == 1:  # it never began, or Python itself gave up
                raise ChildFailure(said or f"it ended with status {child.returncode}")
            raise RuntimeError(f"the library that reads it crashed{f': {said}' * bool(said)}")
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, Exception):
        raise result
    return result


def labelled_table(function: str, path: str, options: dict[str, Any]) -> tuple[Any, Any]:
    """Return pyreadstat's frame and metadata."""
    import pyreadstat

    return getattr(pyreadstat, function)(path, **options)


def sheet_shapes(path: str) -> dict[str, tuple[int, int] | None]:
    """Return the rows and columns that each sheet uses; None if it is hidden, or the only one."""
    from python_calamine import SheetVisibleEnum

    with _workbook(path) as book:
        shapes: dict[str, tuple[int, int] | None] = dict.fromkeys(book.sheet_names)
        for entry in book.sheets_metadata:
            if entry.visible == SheetVisibleEnum.Visible and len(shapes) > 1:
                sheet = book.get_sheet_by_name(entry.name, load_merged_cells=False)
                shapes[entry.name] = sheet.height, sheet.width
        return shapes


def sheet_cells(path: str, name: str) -> tuple[list[list[Any]], list[Any]]:
    """Return a sheet's rows from A1, and the corners of its merged ranges."""
    from python_calamine import MergedCellsNotSupported

    with _workbook(path) as book:
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            merged = sheet.merged_cell_ranges
        except MergedCellsNotSupported:  # OpenDocument
            sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), []
        return sheet.to_python(skip_empty_area=False), merged


def _workbook(path: str) -> Any:
    from python_calamine import CalamineWorkbook

    with open(path, "rb") as stream:  # so that the content tells the format, and not the name
        return CalamineWorkbook.from_filelike(stream)


def _serve(folder: Path) -> None:
    sys.path[:], name, arguments = pickle.loads((folder / "call").read_bytes())
    (folder / "call").unlink()
    try:
        result = globals()[name](*arguments)
    except MemoryError:
        result = MemoryError()
    except ImportError:
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        result = RuntimeError(str(error) or type(error).__name__)
    (folder / "draft").write_bytes(pickle.dumps(result))
    (folder / "draft").rename(folder / "answer")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
