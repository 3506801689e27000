"""The machine's C compiler."""

import functools
import os
import platform
import shlex
import shutil
import subprocess
from pathlib import Path

# None of these changes what a NaN or an infinity does.
_FLAGS = (
    "-O2 -fopenmp-simd -fno-math-errno -fno-trapping-math -fwrapv -ffp-contract=fast -shared -fPIC"
)
_TUNINGS = ("-march=native -mprefer-vector-width=512", "-mcpu=native", "")
_PATIENCE = 300  # seconds


class NoCompiler(Exception):
    pass


def find_compiler() -> list[str] | None:
    """The command in CC, or else the first of the usual ones."""
    try:
        chosen = shlex.split(os.environ.get("CC", ""))
    except ValueError:
        return None
    options = [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in options if shutil.which(command[0])), None)


@functools.cache
def describe_processor() -> str:
    """Code is compiled for this very processor, but a cache may be shared between machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return repr(platform.uname())
    return repr(
        sorted({x for x in lines if x.startswith(("flags", "Features", "CPU part", "isa"))})
    )


def build_library(source: str, folder: Path) -> Path:
    if (command := find_compiler()) is None:
        raise NoCompiler("there is no C compiler")
    (folder / "kernel.c").write_text(source, "ascii")
    complaint = ""
    for tuning in _TUNINGS:
        words = [*command, *_FLAGS.split(), *tuning.split(), "kernel.c", "-o", "kernel.so", "-lm"]
        try:
            done = subprocess.run(
                words, cwd=folder, capture_output=True, timeout=_PATIENCE, stdin=subprocess.DEVNULL
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise NoCompiler(f"the C compiler failed ({type(error).__name__})") from None
        if done.returncode == 0:
            return folder / "kernel.so"
        complaint = " ".join(done.stderr.decode(errors="replace").split())[:200]
    raise NoCompiler(f"the C compiler failed ({complaint or 'without a word'})")
