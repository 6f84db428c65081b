"""Compile the forest kernel and the other hot loops. All other metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("CFIMP_SANITIZE") == "1"

# Fused multiply-add would make the last bits depend on the processor. Without traps, which nothing here
# uses, loops that compare numbers can be vectorised.
GCC_ARGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math", "-fwrapv"]
compile_args = [] if sys.platform == "win32" else GCC_ARGS
if compile_args and "-O0" in os.environ.get("CFLAGS", "").split():  # a quick build, for checks and debugging
    compile_args.remove("-O3")
link_args = []
if CHECKED:
    link_args = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    compile_args += ["-O1", "-g", "-fno-wrapv", *link_args]


class BuildBesideSource(build_ext):
    """Also leaves the compiled modules in the clone, which a Python that is started there imports first."""

    def run(self) -> None:
        super().run()
        if not (CHECKED or self.inplace):
            self.copy_extensions_to_source()


setup(
    cmdclass={"build_ext": BuildBesideSource},
    ext_modules=cythonize(
        [
            Extension(
                ".".join(source.with_suffix("").parts),
                [source.as_posix()],
                include_dirs=["cfimp/kernel"],
                depends=[header.as_posix() for header in sorted(Path("cfimp/kernel").glob("*.h"))],
                extra_compile_args=compile_args,
                extra_link_args=link_args,
            )
            for source in sorted(Path("cfimp").rglob("*.pyx"))
        ],
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 4)}},
)
