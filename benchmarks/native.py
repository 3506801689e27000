"""The native kernel beside XLA, the first release and hand-written C; and the wait at the start."""

import os
import subprocess
import sys
import tempfile

import jaxmag as jm

from . import peers, streams
from .timing import apart, at_first_release, once, table, timed


def speed():
    rows = []
    for name in ("ou", "mcg"):
        code = f"e = jm.preset({name!r})\nanswer = timed(lambda: jm.simulate(e{{}}), 6)[0]"
        before = at_first_release(code.format(""))
        (own, memory), (xla, _) = (
            apart(code.format(f", backend={b!r}")) for b in ("native", "xla")
        )
        rows.append((f"`{name}`", own, xla / own, before / own, memory))
    table(
        "The native kernel.",
        ("Preset", "Time (s)", "XLA over it", "First release over it", "Peak (GB)"),
        rows,
    )
    ours = timed(lambda: jm.simulate(peers.OU), 10)[0]
    values, tracker, dynamax = (
        streams.record(500_000),
        jm.Tracker(streams.LAB),
        streams.dynamax_filter(),
    )
    stream, theirs = timed(lambda: tracker.feed(values), 5)[0], timed(lambda: dynamax(values))[0]
    print(
        f"\n`ou` takes {ours / peers.with_c(jm.time_grid(peers.OU))[0]:.2f} times as long as "
        f"hand-written C, and {peers.plain(25e-9, 1000)[0] / ours:.0f} times less than vmap(scan) "
        f"at 25 ns. One stream runs at {len(values) / stream / 1e6:.1f} million samples a second, "
        f"{theirs / stream:.1f} times Dynamax."
    )


def compiling():
    rows = []
    for name, backend in (("ou", "native"), ("ou", "xla"), ("serf", "native"), ("lab", "native")):
        code = "import os\nos.environ['JAXMAG_CACHE'] = ''\n"
        code += f"e = jm.preset({name!r})\n"
        code += f"answer = timed(lambda: jm.simulate(e, backend={backend!r}), 1)[1]"
        rows.append((f"`{name}`", backend, apart(code)[0]))
    table("The first `simulate`, less the second.", ("Preset", "Backend", "Time (s)"), rows)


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
    speed()
    compiling()
    waits()
