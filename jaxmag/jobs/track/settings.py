"""The settings of an experiment that describe a free decay."""

import math
from collections.abc import Mapping

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.settings.paths import all_settings

MOST_SAMPLES = 2**20  # a fit reads this many from its start


def wrap(angle: Scalar) -> Scalar:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def clear_for_fit(experiment: Experiment) -> Experiment:
    """The experiment without the settings that a fit's own would contradict."""
    if experiment.sensor.kind != "orientation":
        raise ValueError(
            "`fit` finds the settings of the 'orientation' sensor, not of "
            f"{experiment.sensor.kind!r}. Fit with that first, and carry the values over."
        )
    if experiment.sensor.pump_rate > 0:
        raise ValueError("`fit` is for a free decay, but sensor.pump_rate is above 0.")
    prefixes = ("filter.field", "filter.sensor")
    beliefs = [name for name in all_settings(Experiment()) if name.startswith(prefixes)]
    unset = [*beliefs, "filter.field.kind", "filter.sensor.kind", "readout.fitted_model", "run.dt"]
    plain_decay = {
        "field.kind": "ou",
        "field.chi": 0.0,
        "field.white_noise": 0.0,
        "sensor.scattering": 0.0,
        "sensor.depolarisation": 0.0,
        "sensor.pump_polarisation": 1.0,
        "sensor.probe_squeezing": 1.0,
        "sensor.kappa_coll": 0.0,
        "sensor.n_atoms_std": 0.0,
        "run.atoms": "gaussian",
        "run.smooth": True,
    }
    return experiment.replace(dict.fromkeys(unset) | plain_decay)


def describe_decay(experiment: Experiment, found: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """From larmor, amplitude, phase, offset, decay_rate, noise_level and q. They may be traced."""
    xp = array_module(found)
    sensor = experiment.sensor
    period = experiment["readout.sample_period"]
    gain = found["noise_level"] * math.sqrt(period / sensor.efficiency)  # as if it were shot noise
    # A sample is the mean over its period: it lags by half of that, and is a little smaller.
    half_turn = found["larmor"] * period / 2
    correction = half_turn / xp.sin(half_turn) * xp.exp(period * found["decay_rate"] / 2)
    # The signal's amplitude is gain·η·N·√M.
    root_of_m = found["amplitude"] * correction / (gain * sensor.efficiency * sensor.n_atoms)
    return {
        "field.larmor": found["larmor"],
        "field.q": found["q"],
        "sensor.kappa_loc": found["decay_rate"],
        "sensor.measurement_strength": root_of_m**2,
        "readout.gain": gain,
        "readout.offset": found["offset"],
        "readout.phase": wrap(found["phase"] - half_turn),
    }
