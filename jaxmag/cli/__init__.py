"""The `jaxmag` command."""

import atexit
import gc
import io
import re
import sys
import warnings
from argparse import Namespace

from jaxmag.core.messages import JaxmagWarning

from . import arguments
from .exit_codes import BAD_INPUT, INTERRUPTED, SYSTEM_FAULT


def main(argv: list[str] | None = None) -> int:
    """Exit with 0, with 2 for bad input, 1 for a fault of the system, or 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks ω must not end the job
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxmagWarning)
        warnings.showwarning = _show_warning
        try:
            options = arguments.parse(sys.argv[1:] if argv is None else argv)
            if argv is None:
                _start_lightly(options)
            from . import commands

            return commands.execute(options)
        except ValueError as error:
            return _fail(f"error: {error}", BAD_INPUT)
        except BrokenPipeError:
            return SYSTEM_FAULT
        except OSError as error:
            reason = error.strerror or error
            return _fail(f"error: {reason}. Earlier results are untouched.", SYSTEM_FAULT)
        except KeyboardInterrupt:
            return _fail("interrupted. The same command resumes a run or a sweep.", INTERRUPTED)


def _start_lightly(options: Namespace) -> None:
    """For a process that is the command's alone."""
    from importlib import metadata  # slow to import, and --help does without it

    gc.set_threshold(200_000, 100, 100)  # imports and traces make many objects, and little garbage
    atexit.register(gc.freeze)  # which spares the last collection
    # Up to 2026.9, xarray imports Dask just to ask about it. Later versions do not, and would take
    # a blocked name in sys.modules for an imported one.
    xarray_version = tuple(map(int, re.findall(r"\d+", metadata.version("xarray"))[:2]))
    if xarray_version <= (2026, 9) and not getattr(options, "scheduler", None):
        for name in ("dask", "distributed"):
            sys.modules.setdefault(name, None)  # pyright: ignore[reportArgumentType]


def _show_warning(message: object, *where: object, **more: object) -> None:
    print(f"jaxmag: warning: {message}", file=sys.stderr)


def _fail(message: str, code: int) -> int:
    print(f"jaxmag: {message}", file=sys.stderr)
    return code
