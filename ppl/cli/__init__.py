"""The command line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from ppl.cli.arguments import parse
from ppl.data.text import printable
from ppl.errors import Error, InferenceWarning

MISTAKE, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


def _fail(message: object) -> int:
    print(f"error: {printable(message, lines=True)}", file=sys.stderr)
    return MISTAKE


def _discard_output() -> None:
    """Python flushes once more as it exits, and would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may have letters that the terminal lacks
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)  # the summary shows them
            status = args.command(args)
        sys.stdout.flush()
    except SystemExit as stop:  # from argparse
        return int(stop.code or 0)
    except Error as error:
        return _fail(error)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # as with `| head`
        _discard_output()
        return CLOSED_PIPE
    except MemoryError:
        return _fail("out of memory\n  Try fewer draws or particles, or --thin.")
    return status or 0
