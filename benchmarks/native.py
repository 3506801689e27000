"""The native kernel beside XLA, the second release and hand-written C; and the wait to start."""

import os
import subprocess
import sys
import tempfile

import jaxmag as jm
from jaxmag.jobs.experiment.files import presets

from . import peers, streams
from .timing import SECOND_RELEASE, apart, once, release, spread, table, timed

ROUNDS = 3


def speed():
    """Each preset as it is, but for the longest, which runs a tenth of its duration."""

    def rows(package):
        for name in sorted(
            presets().keys() - {"ou-exact", "hanle", "mx", "triaxial", "zero-field", "earth"}
        ):
            code = f"e = jm.preset({name!r})\n"
            if name == "lab":
                code += "e = e.replace({'run.duration': e.run.duration / 10})\n"
            code += "answer = timed(lambda: jm.simulate(e, backend='native'), 4)[0]"
            own, memory = apart(code)
            before, memory_before = apart(code, first=package)
            yield f"`{name}`", own, before / own, memory, memory_before

    header = ("Preset", "Time (s)", "Second release over it", "Peak (GB)", "Its peak (GB)")
    with release(SECOND_RELEASE) as package:
        table("The native kernel.", header, rows(package))


def peers_of_the_kernel():
    """Each ratio is taken several times, since other load moves it."""
    grid = jm.time_grid(peers.OU)
    values = streams.record(500_000)
    tracker = jm.Tracker(streams.LAB)
    dynamax = streams.dynamax_filter()

    def ratios():
        ours = timed(lambda: jm.simulate(peers.OU), 5)[0]
        stream = timed(lambda: tracker.feed(values), 5)[0]
        return {
            "`ou` over hand-written C": ours / peers.with_c(grid)[0],
            "`ou` on XLA over `ou`": timed(lambda: jm.simulate(peers.OU, backend="xla"), 2)[0]
            / ours,
            "`vmap(scan)` at 25 ns over `ou`": peers.plain(25e-9, 1000)[0] / ours,
            "million samples a second in one stream": len(values) / stream / 1e6,
            "Dynamax over one stream": timed(lambda: dynamax(values), 2)[0] / stream,
        }

    rounds = [ratios() for _ in range(ROUNDS)]
    rows = [(name, spread([found[name] for found in rounds])) for name in rounds[0]]
    table(f"Beside others, in {ROUNDS} rounds.", ("Ratio", "Range"), rows)


def waits():
    def run(*words):
        return once(lambda: subprocess.check_output([sys.executable, *words], cwd=folder))[0]

    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXMAG_CACHE"], kept = f"{folder}/python", os.environ["JAXMAG_CACHE"]
        code = "from jaxmag.compile import timing\ntiming.start_timing()\n"
        code += "jm.simulate(jm.preset('ou'))\nanswer = timing.seconds_spent()"
        first, second = (apart(code)[0] for _ in range(2))
        imports = min(
            run("-c", "import jax, equinox, xarray, h5netcdf, matplotlib.figure") for _ in range(3)
        )
        rows = [
            (f"`jaxmag {job} ou`", min(run("-m", "jaxmag", job, "ou") for _ in range(3)) / imports)
            for job in ("run", "predict")
        ]
        os.environ["JAXMAG_CACHE"] = kept
    table(
        f"A repeated command. The imports take {imports:.2f} s.",
        ("Command", "Over the imports"),
        rows,
    )
    print(
        f"\nPython compiles for {first:.2f} s, and a second process for {second / first:.2f} of "
        "that."
    )


def main():
    peers_of_the_kernel()
    speed()
    waits()
