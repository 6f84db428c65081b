"""Say what this machine lacks for the demo, before anything slow is done. It needs only Python."""

import ctypes.util
import os
import shlex
import shutil
import sys
import sysconfig

COMPILER = {
    "darwin": "xcode-select --install",
    "linux": "sudo apt install build-essential python3-dev (Debian, Ubuntu), or "
    "sudo dnf install gcc python3-devel (Fedora)",
}
PANGO = {
    "darwin": "brew install pango",
    "linux": "sudo apt install libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0 (Debian, Ubuntu), or "
    "sudo dnf install pango (Fedora)",
}


def can_compile() -> bool:
    """Say whether Python's C compiler and headers are there. Windows finds its compiler in another way."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "")
    headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
    return headers and (not command or shutil.which(command[0]) is not None)


def has_pango() -> bool:
    """Say whether the library that draws a PDF is there."""
    return any(map(ctypes.util.find_library, ("pangoft2-1.0", "pangoft2-1.0-0", "libpangoft2-1.0-0")))


def main(built: bool) -> int:
    """Print what to install. Return 1 if the package is not yet `built`, and cannot be."""
    if not has_pango():
        remedy = PANGO.get(sys.platform, "conda install -c conda-forge pango")
        print(
            f"Pango was not found, so the demo will write HTML and no PDF. For PDFs: {remedy}",
            file=sys.stderr,
        )
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything has checked it)
        print(
            "cfimp needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12", file=sys.stderr
        )
        return 1
    if not built and not can_compile():
        remedy = COMPILER.get(sys.platform, "install the C compiler for your Python")
        print(f"cfimp needs a C compiler and Python's headers. To get them: {remedy}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main("--built" in sys.argv))
