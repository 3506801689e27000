"""The machine's C compiler."""

import contextlib
import functools
import math
import os
import platform
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from jaxmag.core.context import count_cores

# They come after any flags in CC, and undo those that change what a NaN or an infinity does.
_PLAIN_MATH = "-fno-fast-math -fno-finite-math-only -fno-unsafe-math-optimizations"
_FLAGS = (
    f"{_PLAIN_MATH} -O2 -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast -fPIC"
)
_WIDEST_VECTORS = "-march=native -mprefer-vector-width=512"
# With gcc, interleaving independent operations gains a tenth. The last pass only costs time.
_FOR_GCC = "-fschedule-insns -fsched-pressure -fno-predictive-commoning"
_TUNINGS = (f"{_WIDEST_VECTORS} {_FOR_GCC}", _WIDEST_VECTORS, "-mcpu=native")
_TIMEOUT = 300  # seconds
_CHARACTERS_IN_A_FILE = 30_000  # fewer are not worth starting another compiler
_MOST_FILES = 8  # each compiler takes memory


class Program(NamedTuple):
    """C functions, each of which needs only the header."""

    header: str
    functions: list[str]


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


def compiler_identity() -> str:
    """Its command with its flags, and the program's identity, since an upgrade keeps the name."""
    command = find_compiler()
    if command is None:
        raise NoCompiler("there is no C compiler")
    program = Path(shutil.which(command[0]) or command[0]).resolve()
    status = program.stat()
    return repr((command, _version(tuple(command)), status.st_size, status.st_mtime_ns))


@functools.cache
def _version(command: tuple[str, ...]) -> bytes:
    """A wrapper such as ccache stays the same while the compiler behind it changes."""
    try:
        return _run([*command, "--version"]).stdout
    except NoCompiler:
        return b""


@functools.cache
def processor_identity() -> str:
    """Code is compiled for this very processor, but a cache may be shared between machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return repr(platform.uname())
    headings = ("flags", "Features", "CPU part", "isa")  # on x86, ARM and RISC-V
    features = {line for line in lines if line.startswith(headings)}
    return repr(sorted(features))


def _run(words: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(
            words, cwd=folder, capture_output=True, timeout=_TIMEOUT, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NoCompiler(f"{Path(words[0]).name} did not run ({type(error).__name__})") from None


def _compile(arguments: list[str], folder: Path) -> None:
    command = find_compiler()
    if command is None:
        raise NoCompiler("there is no C compiler")
    done = _run([*command, *arguments], folder)
    if done.returncode:
        complaint = " ".join(done.stderr.decode(errors="replace").split())[:200]
        raise NoCompiler(f"the C compiler failed ({complaint or 'without a word'})")


def build_library(program: Program, folder: Path) -> Path:
    """Its functions are dealt out to several files, which compile at the same time."""
    characters = sum(map(len, program.functions))
    count = min(count_cores(), math.ceil(characters / _CHARACTERS_IN_A_FILE), _MOST_FILES)
    texts = [program.header] * count
    for function in sorted(program.functions, key=len, reverse=True):
        shortest = texts.index(min(texts, key=len))
        texts[shortest] += function
    names = [f"kernel{number}" for number in range(count)]
    for name, text in zip(names, texts, strict=True):
        (folder / f"{name}.c").write_text(text, "ascii")

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(functools.partial(_compile_object, folder), names))
    objects = [f"{name}.o" for name in names]
    _compile([*_PLAIN_MATH.split(), "-shared", *objects, "-o", "kernel.so", "-lm"], folder)
    return folder / "kernel.so"


def _compile_object(folder: Path, name: str) -> None:
    arguments = [*_FLAGS.split(), "-c", f"{name}.c", "-o", f"{name}.o"]
    for tuning in _TUNINGS:
        with contextlib.suppress(NoCompiler):
            return _compile([*tuning.split(), *arguments], folder)
    return _compile(arguments, folder)


def run_program(sources: list[str], folder: Path) -> str:
    """Build these files of a folder as plain C99, run them, and give what they print."""
    _compile([*_PLAIN_MATH.split(), "-std=c99", "-O1", *sources, "-o", "program", "-lm"], folder)
    return _run([str(folder / "program")], folder).stdout.decode(errors="replace")
