"""The ``cfimp`` command: its start, and its exit status."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence

from cfimp.base.errors import CfimpError
from cfimp.base.names import tell
from cfimp.cli.arguments import build_parser

MISTAKE = 2  # as argparse exits on a bad flag
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
BROKEN_PIPE = 141  # 128 + SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(words := sys.argv[1:] if argv is None else argv)
    try:
        from cfimp.cli.commands import run  # only now, so that --help does not wait for the libraries

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            run(arguments, words)
        sys.stdout.flush()
    except CfimpError as error:
        tell(f"cfimp: {error}")
        return MISTAKE
    except MemoryError:
        tell("cfimp: Out of memory. Use fewer rows, columns or threads.")
        return MISTAKE
    except KeyboardInterrupt:
        tell("cfimp: Interrupted.")
        return INTERRUPTED
    except OSError as error:
        # The reader has gone, as after "| head", or the disk is full. Python's last flush must not fail
        # again.
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return BROKEN_PIPE
        tell(f"cfimp: Cannot write the results: {error.strerror or error}. Send them to another place.")
        return MISTAKE
    return 0
