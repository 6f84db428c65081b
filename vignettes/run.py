"""Run the Python blocks of a vignette, as in ``python vignettes/run.py nhefs``."""

import argparse
import contextlib
import io
import os
import re
import shutil
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
#: A block of code, and the output recorded under it.
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def run(text: str, trees: int) -> str:
    """Run the blocks in order, printing as they go, and return the text with their new output."""
    namespace = {"TREES": trees}

    def run_block(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        if not output:
            return block[1]
        print(output, end="\n\n")
        return f"{block[1]}\n```text\n{output}\n```\n"

    return BLOCK.sub(run_block, text)


def main() -> None:
    """Run the vignette named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=sorted(path.stem for path in FOLDER.glob("*.md")))
    parser.add_argument("--trees", type=int, default=2000, help="trees in each forest (default: 2000)")
    parser.add_argument("--out", type=Path, default=Path("cfimp-demo"), help="folder for reports and figures")
    parser.add_argument("--update", action="store_true", help="record the output and figures in the vignette")
    arguments = parser.parse_args()

    source = FOLDER / f"{arguments.name}.md"
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.out)
    text = run(source.read_text(encoding="utf-8"), arguments.trees)
    if arguments.update:
        source.write_text(text, encoding="utf-8")
        for figure in re.findall(r"\]\(figures/(.+?)\)", text):
            shutil.copy(figure, FOLDER / "figures")
    print(f"Reports and figures are in {Path.cwd()}")


if __name__ == "__main__":
    main()
