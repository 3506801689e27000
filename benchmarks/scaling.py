"""Cost against trajectories, duration and cores, and the cost of starting."""

import os
import re
import subprocess
import sys
import tempfile

from .timing import apart, table


def job(changes, cores=None, repeats=3):
    return apart(
        f"e = jm.preset('ou').replace({changes})\nanswer = timed(lambda: jm.simulate(e), "
        f"{repeats})[0]",
        cores,
    )


def seconds_compiling():
    with tempfile.TemporaryDirectory() as folder:
        for q in ("1e6", "3e6"):
            command = [
                sys.executable,
                "-m",
                "jaxmag",
                "run",
                "ou",
                f"--set=field.q={q}",
                f"--out={folder}/{q}",
            ]
            output = subprocess.check_output(
                command, env=os.environ | {"JAXMAG_CACHE": f"{folder}/cache"}, text=True
            )
            yield float(re.search(r"([\d.]+) s compiling", output)[1])


def main():
    cases = {
        "`ou`": job({}, repeats=8),
        "10 × trajectories": job({"run.trajectories": 10_000}),
        "10 × duration": job({"run.duration": 0.1}),
        "one core": job({}, cores=1, repeats=8),
        "single precision": job({"run.precision": "single"}, repeats=8),
    }
    rows = [(name, t, t / cases["`ou`"][0], memory) for name, (t, memory) in cases.items()]
    table("Each in a new process.", ("Job", "Time (s)", "Over `ou`", "Peak memory (GB)"), rows)
    first, second = seconds_compiling()
    print(
        f"\n`jaxmag run` compiles for {first:.2f} s, then {second:.2f} s with other "
        f"numbers: {second / first:.2f} of it."
    )
