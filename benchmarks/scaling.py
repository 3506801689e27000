"""Cost against trajectories, duration and cores."""

from .timing import apart, table


def job(changes, cores=None, repeats=3):
    return apart(
        f"e = jm.preset('ou').replace({changes})\nanswer = timed(lambda: jm.simulate(e, "
        f"backend='xla'), {repeats})[0]",
        cores,
    )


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
