"""`predict` and `spectrum` beside the Monte Carlo that they replace."""

import warnings

import jax
import numpy as np

import jaxmag as jm
from jaxmag.jobs.experiment.files import presets
from jaxmag.jobs.predict import general

from .timing import apart, at_first_release, table, timed

# A mean of n squared normal errors has a relative standard error of √(2/n).
FOR_ONE_PER_CENT = 20_000
SAMPLE = 2048
HERTZ = np.geomspace(1, 3000, 50)
TEN_SETTINGS = {
    "sensor.n_atoms": 1e11,
    "sensor.measurement_strength": 1e-7,
    "sensor.kappa_loc": 500.0,
    "sensor.pump_rate": 500.0,
    "sensor.pump_polarisation": 0.9,
    "sensor.scattering": 1e8,
    "sensor.efficiency": 0.9,
    "sensor.probe_squeezing": 0.8,
    "filter.field.q": 50.0,
    "filter.field.chi": 2.0,
}
# The atoms relax at 2·10⁻³ /s. The filter of `pumped` stays above 10⁴ /s, and so do the pulses.
SLOW_ATOMS = {"sensor.kappa_loc": 1e-3, "sensor.pump_rate": 1e-3}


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


def time_gradient(name):
    """A spectrum's time, and that of its gradient in ten settings over a plain and a jitted one."""
    experiment = jm.preset(name).replace(TEN_SETTINGS)
    grid = jm.time_grid(experiment)

    def loss(values):
        changed = experiment.replace(dict(zip(TEN_SETTINGS, values, strict=True)))
        return jm.spectrum(changed, frequency=HERTZ, grid=grid).sensitivity.mean()

    values = np.array(list(TEN_SETTINGS.values()))
    value = jax.jit(loss)
    gradient = jax.jit(jax.grad(loss))
    plain, _, _ = timed(lambda: jm.spectrum(experiment, frequency=HERTZ), 7)
    jitted, _, _ = timed(lambda: value(values), 7)
    differentiated, compiling, slopes = timed(lambda: gradient(values), 7)
    assert np.isfinite(slopes).all()
    return f"`{name}`", 1e3 * jitted, differentiated / jitted, differentiated / plain, compiling


def time_stiffness(name):
    """The span of the rates with slow atoms, and their spectrum's time over the preset's."""
    usual = jm.preset(name)
    stiff = usual.replace(SLOW_ATOMS)
    span = 1 / (jm.time_grid(stiff).dt * sum(SLOW_ATOMS.values()))
    usual_time, _, _ = timed(lambda: jm.spectrum(usual, frequency=HERTZ), 7)
    with warnings.catch_warnings():  # so quiet a sensor shows the noise that its loop folds down
        warnings.filterwarnings("ignore", ".*folds noise down")
        stiff_time, _, _ = timed(lambda: jm.spectrum(stiff, frequency=HERTZ), 7)
    return f"`{name}`", span, stiff_time / usual_time


def report_spectra():
    names = ("pumped", "bell-bloom")
    header = ("Preset", "Jitted spectrum (ms)", "Over that", "Over a plain one", "Compiling (s)")
    table("A sensitivity's gradient in ten settings.", header, map(time_gradient, names))
    header = ("Preset", "Steps in a relaxation time", "Time over the preset's")
    table("A spectrum whose rates span seven decades.", header, map(time_stiffness, names))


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
    report_spectra()
