"""Settings from a record alone, by maximising the filter's likelihood."""

import math

import jax.numpy as jnp
import numpy as np

from ..base.algebra import Scalar
from ..config.beliefs import resolve_sensor
from ..config.paths import list_settings
from ..experiment.experiment import Experiment
from ..loop.grid import count_whole_steps
from ..loop.rates import find_rates
from ..tuning.forward import Point
from .likelihood import MOST_SAMPLES, Likelihood, explain_unfinished, to_floats
from .oscillation import find_oscillation, fit_piecewise

_WORTH_A_PARAMETER = 8.0  # the rise in log-likelihood that shows the frequency to wander


def calibrate(
    experiment: Experiment, values: np.ndarray, control: np.ndarray | None
) -> tuple[Experiment, list[str]]:
    """The experiment with the readout's gain and offset found, where they are not set."""
    readout, known = experiment.readout, values[np.isfinite(values)]
    spread, period = float(known.std()), readout.sample_period or math.nan
    if readout.gain is not None and readout.offset is not None:
        return experiment, []
    if not spread > 0:
        raise ValueError(
            "The record is constant: it has no oscillation, and no noise to find its gain from."
        )
    belief = resolve_sensor(experiment)
    offset, phase = float(known.mean()), None  # in lock, the record is mostly shot noise
    if control is None:
        angle = belief.harmonic * experiment["filter.field.larmor"] * period
        if local := fit_piecewise(values[:MOST_SAMPLES], angle):
            offset, spread, phase = local.offset, local.noise, local.phase - angle / 2
    gain = spread * math.sqrt(period / belief.efficiency) if readout.gain is None else readout.gain
    offset = offset if readout.offset is None else readout.offset
    # A filter that starts at a wrong phase misreads its first samples, which would bias the gain.
    phase = phase if readout.phase is None and belief.kind == "orientation" else None
    if phase is not None:  # the amplitude stays as open as it is under an unknown phase
        experiment = experiment.replace({"filter.sensor.n_atoms_std": belief.n_atoms})

    def settings(x: Point) -> dict[str, Scalar]:
        found = {"readout.gain": gain * jnp.exp(x[0]), "readout.offset": offset + spread * x[1]}
        return found if phase is None else found | {"readout.phase": _wrap(phase + x[2])}

    free = [readout.gain is None, readout.offset is None, phase is not None]
    likelihood = Likelihood(experiment, settings, values, control, second_order=True)
    point, _, converged = likelihood.maximise(np.zeros(3), free)
    return experiment.replace(to_floats(settings(point))), explain_unfinished(converged)


def _wrap(angle: Scalar) -> Scalar:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def fit_decay(
    experiment: Experiment, values: np.ndarray
) -> tuple[Experiment, dict[str, float], list[str]]:
    """The experiment that describes a free-precession decay, what was found, and any warnings.

    The frequency is first held constant, which fixes `larmor`. Only then may it wander, so that
    hum near the line widens q_K instead of pulling the frequency.
    """
    if experiment.sensor.kind != "orientation":
        raise ValueError(
            "`fit` finds the settings of the 'orientation' sensor, not of "
            f"{experiment.sensor.kind!r}. Fit with that first, and carry the values over."
        )
    if experiment.sensor.pump_rate > 0:
        raise ValueError("`fit` is for a free decay, but sensor.pump_rate is above 0.")
    sensor, period = experiment.sensor, experiment.readout.sample_period or math.nan
    cycle = (sensor.repump_period or math.inf) - sensor.dead_time
    first_cycle = values[: int(min(MOST_SAMPLES, cycle / period))]
    guess = find_oscillation(first_cycle, period)
    record = len(first_cycle) * period
    rate = max(guess.decay / period, 1e-3 / record)
    span = min(record, 1 / rate)
    beliefs = [
        name
        for name in list_settings(Experiment())
        if name.startswith(("filter.field", "filter.sensor"))
    ]
    base = experiment.replace(
        dict.fromkeys([*beliefs, "filter.field.kind", "filter.sensor.kind"])
        | {"field.kind": "ou", "field.chi": 0.0, "field.white_noise": 0.0, "run.atoms": "gaussian"}
        | {"sensor.scattering": 0.0, "sensor.pump_polarisation": 1.0, "sensor.probe_squeezing": 1.0}
        | {"sensor.kappa_coll": 0.0, "sensor.n_atoms_std": 0.0, "run.smooth": True}
        | {"run.dt": period / math.ceil(guess.angle / 1.6)}
    )

    def found(x: Point) -> dict[str, Scalar]:
        return {
            "larmor": guess.angle / period + x[0] / span,
            "amplitude": guess.amplitude * jnp.exp(x[1]),
            "phase": guess.phase + x[2],
            "offset": guess.offset + guess.amplitude * x[3],
            "decay_time": jnp.exp(x[4]) / rate,
            "noise_level": guess.noise * jnp.exp(x[5]),
            "q": jnp.exp(x[6]) / span**3,  # at 0, the phase wanders by about a radian
        }

    def settings(x: Point) -> dict[str, Scalar]:
        own = found(x)
        gain = own["noise_level"] * jnp.sqrt(period / sensor.efficiency)
        # A sample is the mean over its period: it lags by half of that, and is a little smaller.
        half = own["larmor"] * period / 2
        undone = half / jnp.sin(half) * jnp.exp(period / own["decay_time"] / 2)
        root_strength = own["amplitude"] * undone / (gain * sensor.efficiency * sensor.n_atoms)
        return {
            "field.larmor": own["larmor"],
            "field.q": own["q"],
            "field.initial_std": jnp.sqrt(own["q"] * span / 2),
            "sensor.kappa_loc": 1 / own["decay_time"],
            "sensor.measurement_strength": root_strength**2,
            "readout.gain": gain,
            "readout.offset": own["offset"],
            "readout.phase": _wrap(own["phase"] - half),
        }

    # The second-order noise grows with q_K, so a fit would raise q_K to absorb coloured noise.
    likelihood, index = Likelihood(base, settings, values, None, second_order=False), np.arange(7)
    point, value, converged = likelihood.maximise(np.where(index == 6, -80.0, 0.0), index < 6)
    starts, local = [point], fit_piecewise(first_cycle, guess.angle)
    if local and local.noise < guess.noise / 2:  # the misfit so far is wander, and not noise
        ratios = (
            local.amplitude / guess.amplitude,
            rate * period / max(local.decay, 1e-3 * rate * period),
            local.noise / guess.noise,
        )
        amplitude, decay, noise = np.log(ratios)
        offset = (local.offset - guess.offset) / guess.amplitude
        rough = [point[0], amplitude, local.phase - guess.phase, offset, decay]
        # Noise above the true level forgives this guess its errors.
        starts += [np.array([*rough, level, 0]) for level in np.linspace(noise, 0, 4)[:-1]]
    trials = [
        np.where(index == 6, q, start) for start in starts for q in np.arange(-32.0, 13.0, 3.0)
    ]
    scores = [likelihood(trial, index == 6)[0] for trial in trials]
    if min(scores) < value - _WORTH_A_PARAMETER:
        start = trials[int(np.argmin(scores))]
        point, value, converged = likelihood.maximise(start, index > 0)
        # A quiet record makes the filter faster than the samples, and then needs finer steps.
        bandwidth = find_rates(base.replace(to_floats(settings(point)))).bandwidth
        steps = min(int(count_whole_steps(period * bandwidth, 1.0)), 64)
        if steps > likelihood.template.steps:
            finer = base.replace({"run.dt": period / steps})
            again = Likelihood(finer, settings, values, None, second_order=False).maximise(
                start, index > 0
            )
            if again[1] < value:
                base, (point, value, converged) = finer, again
        chosen = to_floats(settings(point))
    else:
        doubt = _find_frequency_prior(found(point), period, span)
        chosen = to_floats(settings(point)) | {"field.q": 0.0, "field.initial_std": doubt}
    summary, notes = (
        to_floats(found(point)) | {"q": chosen["field.q"]},
        explain_unfinished(converged),
    )
    if summary["decay_time"] > 20 * record:
        notes.append(
            "The oscillation hardly decays in this record, so its decay time is not determined."
        )
    del summary["phase"], summary["larmor"]
    return base.replace(chosen), summary, notes


def _find_frequency_prior(found: dict[str, Scalar], period: float, span: float) -> float:
    """A prior for a constant frequency that is far wider than what the record determines."""
    return float(100 * found["noise_level"] / found["amplitude"] * math.sqrt(24 * period / span**3))
