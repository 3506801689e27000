"""`predict` and `spectrum` beside the Monte Carlo that they replace."""

import jaxmag as jm
from jaxmag.analysis import general
from jaxmag.io.experiments import presets

from .timing import apart, table, timed

# A mean of n squared normal errors has a relative standard error of √(2/n).
FOR_ONE_PER_CENT = 20_000
SAMPLE = 2048


def attempt(function):
    """Its time, or None if it refuses."""
    try:
        return timed(function, 7)[0]
    except ValueError:
        return None


def measure(name):
    experiment = jm.preset(name)
    # The check of the step is remembered, which would flatter a repeat.
    predicted = attempt(lambda: (general.known.clear(), jm.predict(experiment)))
    spectrum = attempt(lambda: jm.spectrum(experiment))
    if predicted is None:
        return None
    own, larger = (
        timed(lambda n=n: jm.simulate(experiment.replace({"run.trajectories": n})), 2)[0]
        for n in (experiment.run.trajectories, experiment.run.trajectories + SAMPLE)
    )
    needed = own + (larger - own) * (FOR_ONE_PER_CENT - experiment.run.trajectories) / SAMPLE
    return 1e3 * predicted, needed / predicted, spectrum / own if spectrum else "–"


def main():
    rows = []
    for name in presets():
        code = f"from benchmarks.linear import measure\nanswer = measure({name!r})"
        figures, memory = apart(code)
        rows += [(f"`{name}`", *figures, memory)] if figures else []
    header = ("Preset", "`predict` (ms)", "Times faster", "`spectrum` over `simulate`", "Peak (GB)")
    table("Beside Monte Carlo.", header, rows)
    code = "jm.predict(jm.preset('bell-bloom').replace({{'run.duration': {}}}))\nanswer = 0"
    rows = [(duration, apart(code.format(duration))[1]) for duration in (0.01, 10.0)]
    table("`predict` on `bell-bloom`.", ("Duration (s)", "Peak memory (GB)"), rows)
