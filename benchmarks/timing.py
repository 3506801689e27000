"""Timing. Each figure is the best of a few runs, because other load only ever adds time."""

import contextlib
import io
import itertools
import json
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax

FIRST_RELEASE = "aa7dc71"
SECOND_RELEASE = "8819dfc"


def once(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def timed(function, repeats=3):
    """(best time, the first call's extra time, the result)."""
    first, result = once(function)
    best = min(once(function)[0] for _ in range(repeats))
    return best, max(first - best, 0.0), result


def apart(code, cores=None, first=None):
    """Run code in a new process, on so many cores. Gives its `answer` and its peak memory in GB."""
    pin = f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])" if cores else ""
    script = "\n".join(
        [
            "import json, os",
            pin,
            f"import sys; sys.path.insert(0, {first!r})" if first else "",
            "import jaxmag as jm",
            "from benchmarks.timing import once, timed",
            code,
            "peak = next(x for x in open('/proc/self/status') if x.startswith('VmHWM'))",
            "print(json.dumps([answer, int(peak.split()[1]) * 1024 / 1e9]))",
        ]
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], text=True
    )
    return json.loads(output.splitlines()[-1])


@contextlib.contextmanager
def release(commit):
    """A folder with the package as it was released, for `apart`. It needs the clone."""
    packed = subprocess.check_output(
        ["git", "archive", commit, "jaxmag"], cwd=Path(__file__).parents[1]
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(packed)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def at_first_release(code):
    """The `answer` of this code under the package as it was first released."""
    with release(FIRST_RELEASE) as folder:
        return apart(code, first=folder)[0]


def spread(values):
    """The range of repeated figures."""
    return f"{min(values):.3g} to {max(values):.3g}"


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |",
            flush=True,
        )
