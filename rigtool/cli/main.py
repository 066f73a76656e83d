"""The entry point: parse, dispatch, and turn errors into messages and exit codes."""

import importlib
import io
import os
import sys
from collections.abc import Sequence

from rigtool.cli.parser import make_parser
from rigtool.core.console import log_to_terminal
from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.text.printable import printable, printable_stdout
from rigtool.core.threads import ONE_THREAD


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code: 2 for bad input, and 1 for a failure."""
    options = make_parser().parse_args(argv)
    os.environ.update(ONE_THREAD)  # Before NumPy loads, which --help never waits for.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A unit's name may not fit a file's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from stimuli.base import StimulusError

        try:
            module, function = options.function.split(".")
            with log_to_terminal(), printable_stdout(sys.stdout):
                getattr(importlib.import_module(f"rigtool.cli.{module}"), function)(options)
        except StimulusError as error:
            raise RigtoolError(str(error)) from None
    except RigtoolError as error:
        print(f"rigtool: {printable(str(error))}", file=sys.stderr)
        return 1 if isinstance(error, RunError) else 2
    except MemoryError as error:
        print(f"rigtool: This computer has too little memory. {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rigtool: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # Whoever was reading our output has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
