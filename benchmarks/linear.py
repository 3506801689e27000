"""`predict` and `spectrum` beside the Monte Carlo that they replace."""

import jaxmag as jm
from jaxmag.jobs.experiment.files import presets
from jaxmag.jobs.predict import general

from .timing import apart, at_first_release, table, timed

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
    """The times of `predict` and `spectrum`."""
    experiment = jm.preset(name)
    # The check of the step is remembered, which would flatter a repeat.
    predicted = attempt(lambda: (general.known.clear(), jm.predict(experiment)))
    return predicted, attempt(lambda: jm.spectrum(experiment))


def time_monte_carlo(name, backend):
    """For the preset's own trajectories, and scaled to a standard error of 1 %."""
    experiment, count = jm.preset(name), jm.preset(name).run.trajectories
    own, larger = (
        timed(
            lambda n=n: jm.simulate(experiment.replace({"run.trajectories": n}), backend=backend), 2
        )[0]
        for n in (count, count + SAMPLE)
    )
    return own, own + (larger - own) * (FOR_ONE_PER_CENT - count) / SAMPLE


def compare(name):
    (predicted, spectrum), memory = apart(
        f"from benchmarks.linear import measure\nanswer = measure({name!r})"
    )
    if predicted is None:
        return []
    (_, xla), (own, native) = (time_monte_carlo(name, backend) for backend in ("xla", "native"))
    return [
        (
            f"`{name}`",
            1e3 * predicted,
            xla / predicted,
            native / predicted,
            spectrum / own if spectrum else "–",
            memory,
        )
    ]


def main():
    header = (
        "Preset",
        "`predict` (ms)",
        "XLA over it",
        "Native over it",
        "`spectrum` over `simulate`",
        "Peak (GB)",
    )
    table("Beside Monte Carlo.", header, (row for name in presets() for row in compare(name)))
    code = "e = jm.preset('ou')\nanswer = timed(lambda: jm.predict(e), 50)[0]"
    print(
        f"\n`ou` takes {apart(code)[0] / at_first_release(code):.2f} times as long as in the first "
        "release."
    )
    code = "jm.predict(jm.preset('bell-bloom').replace({{'run.duration': {}}}))\nanswer = 0"
    rows = [(duration, apart(code.format(duration))[1]) for duration in (0.01, 10.0)]
    table("`predict` on `bell-bloom`.", ("Duration (s)", "Peak memory (GB)"), rows)
