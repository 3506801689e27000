"""A readout's gain and offset, from the filter's likelihood of a record."""

import math

import jax.numpy as jnp
import numpy as np

from ..base.algebra import Scalar
from ..config.beliefs import resolve_sensor
from ..experiment.experiment import Experiment
from ..sensors.base import Sensor
from ..sensors.diffusion import find_response, pump_mean
from ..tuning.forward import Point
from .likelihood import Likelihood, explain_unfinished, to_floats
from .pieces import Oscillation, fit_piecewise
from .settings import MOST_SAMPLES, wrap


def _spin_phase(sensor: Sensor, signal: Oscillation) -> float:
    """The angle of the spin at the record's start. A sample lags by half its period."""
    response = float(find_response(sensor, pump_mean(sensor), 0.0)[0])
    inversion = math.pi if response < 0 else 0.0
    return (signal.phase - signal.angle / 2 + inversion) / sensor.harmonic


def calibrate(
    experiment: Experiment, values: np.ndarray, control: np.ndarray | None
) -> tuple[Experiment, list[str], float]:
    """The experiment with the readout's gain and offset found, where they are not set.

    The last value is the standard error of an offset that could pass for a field, or else 0.
    """
    readout, known = experiment.readout, values[np.isfinite(values)]
    spread, period = float(known.std()), readout.sample_period or math.nan
    if not spread > 0:
        raise ValueError(
            "The record is constant: it has no oscillation, and no noise to find its gain from."
        )
    belief = resolve_sensor(experiment)
    offset, phase = float(known.mean()), None  # in lock, the record is mostly shot noise
    is_pulsed = belief.pump_duty is not None
    if control is None or is_pulsed:  # the spin turns, so the record is mostly signal
        angle = belief.harmonic * experiment["filter.field.larmor"] * period
        if local := fit_piecewise(values[:MOST_SAMPLES], angle):
            offset = local.offset
            spread = local.noise
            phase = _spin_phase(belief, local)
    gain = spread * math.sqrt(period / belief.efficiency) if readout.gain is None else readout.gain
    offset = offset if readout.offset is None else readout.offset
    # A filter that starts at a wrong phase misreads its first samples, which would bias the gain.
    # A pulsed pump is timed by that phase throughout.
    if readout.phase is not None or not (is_pulsed or belief.kind == "orientation"):
        phase = None
    if phase is not None:  # the amplitude stays as open as it is under an unknown phase
        experiment = experiment.replace({"filter.sensor.n_atoms_std": belief.n_atoms})

    def settings(x: Point) -> dict[str, Scalar]:
        found = {"readout.gain": gain * jnp.exp(x[0]), "readout.offset": offset + spread * x[1]}
        return found if phase is None else found | {"readout.phase": wrap(phase + x[2])}

    free = [readout.gain is None, readout.offset is None, phase is not None]
    likelihood = Likelihood(experiment, settings, values, control, second_order=True)
    point, _, converged = likelihood.maximise(np.zeros(3), free)
    stderr = 0.0
    if free[1] and control is not None:  # in lock, a steady field only shifts the record too
        stderr = spread * math.sqrt(likelihood.find_covariance(point, np.array(free))[1, 1])
    return experiment.replace(to_floats(settings(point))), explain_unfinished(converged), stderr
