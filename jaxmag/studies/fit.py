"""Settings from a record alone, by maximising the filter's likelihood."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from ..base.compiling import compiled
from ..loop import names
from ..loop.experiment import Experiment
from ..loop.listener import Listener, Samples, first_memory, listen, listener_for
from . import stream
from .descent import CONVERGED, Descent
from .forward import Varied, linearise, push
from .spectrum import baseline, find_oscillation

MOST_SAMPLES = 2**20  # a fit reads this many from the start of a record
_STEPS = 80
_WORTH_A_PARAMETER = 8.0  # the rise in log-likelihood that shows the frequency to wander

Settings = Callable[[Any], dict[str, Any]]  # from coordinates to dotted names


@compiled
def _scored(varied: Varied, samples: Samples) -> tuple[Any, Any, Any]:
    """The negative log-likelihood, its gradient, and Fisher's information."""

    def innovations(listener: Listener, _: None) -> Any:
        heard = listen(listener, first_memory(listener), samples)[1]
        return heard.innovation, heard.log_spread

    (z, log_spread), (dz, ds) = push(innovations, varied, None, None)
    mean_slope = dz + ds * z
    return (
        jnp.sum(z * z / 2 + log_spread),
        dz @ z + ds.sum(axis=1),
        mean_slope @ mean_slope.T + 2 * ds @ ds.T,
    )


class _Likelihood:
    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        values: np.ndarray,
        control: np.ndarray | None,
    ) -> None:
        self.experiment, self.settings, self.moving = (
            experiment.replace({"run.smooth": False}),
            settings,
            None,
        )
        self.template = stream.listening(self.experiment)
        values, control = values[:MOST_SAMPLES], None if control is None else control[:MOST_SAMPLES]
        size = 2 ** math.ceil(math.log2(max(len(values), stream.BLOCK)))
        self.samples = stream.block_of(experiment, 0, values, control, size)

    def _listener(self, point: Any) -> Listener:
        period, steps = float(self.template.sampling.period), int(self.template.steps)
        changed = self.experiment.replace(self.settings(point))
        return listener_for(changed, period, steps, self.template.controlled)

    def __call__(self, point: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the gradient in Fisher's metric, in which a step of 1 is Newton's."""
        try:
            varied, self.moving = linearise(self._listener, point, self.moving)
        except ValueError:  # a step has left what the settings allow
            return math.inf, np.zeros_like(point)
        value, gradient, fisher = map(np.asarray, _scored(varied, self.samples))
        if not np.isfinite([value, *gradient, *fisher.ravel()]).all():
            return math.inf, np.zeros_like(point)
        # A ridge keeps each step short along whatever the record hardly determines.
        damped = fisher + np.diag(np.abs(gradient) / 2 + 1e-3 + 1e-10 * np.diag(fisher))
        natural = np.zeros_like(point)
        natural[free] = np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
        return float(value), natural

    def maximise(self, point: np.ndarray, free: Any) -> tuple[np.ndarray, float, bool]:
        unbounded, free = np.full(len(point), np.inf), np.asarray(free, bool)
        path = Descent(-unbounded, unbounded)
        stopped = path.run(lambda x: self(x, free), point, optax.sgd(1.0), _STEPS, tolerance=0.02)
        if path.best is None:
            raise ValueError(
                "The filter's likelihood is not finite on this record with these settings."
            )
        return *path.best, stopped == CONVERGED


def _plain(settings: dict[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in settings.items()}


def _unfinished(converged: bool) -> list[str]:
    return (
        []
        if converged
        else [f"The fit had not converged after {_STEPS} steps; its best point is used."]
    )


def calibrated(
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
    belief = names.believed(experiment.sensor, experiment.filter.sensor)
    offset = float(known.mean())  # in lock, the record is mostly shot noise
    if control is None:
        angle = experiment["filter.field.larmor"] * period
        offset, spread = baseline(values[:MOST_SAMPLES], angle) or (offset, spread)
    gain = spread * math.sqrt(period / belief.efficiency) if readout.gain is None else readout.gain
    offset = offset if readout.offset is None else readout.offset

    def settings(x: Any) -> dict[str, Any]:
        return {"readout.gain": gain * jnp.exp(x[0]), "readout.offset": offset + spread * x[1]}

    free = [readout.gain is None, readout.offset is None]
    point, _, converged = _Likelihood(experiment, settings, values, control).maximise(
        np.zeros(2), free
    )
    return experiment.replace(_plain(settings(point))), _unfinished(converged)


def fitted(
    experiment: Experiment, values: np.ndarray
) -> tuple[Experiment, dict[str, float], list[str]]:
    """The experiment that describes a free-precession decay, what was found, and any doubts.

    The frequency is first held constant, which fixes `larmor`. Only then may it wander, so that
    hum near the line widens q_K instead of pulling the frequency.
    """
    sensor, period = experiment.sensor, experiment.readout.sample_period or math.nan
    cycle = (sensor.repump_period or math.inf) - sensor.dead_time
    first_cycle = values[: int(min(MOST_SAMPLES, cycle / period))]
    guess = find_oscillation(first_cycle, period)
    record = len(first_cycle) * period
    rate = max(guess.decay / period, 1e-3 / record)
    span = min(record, 1 / rate)
    beliefs = [
        name
        for name in names.catalogue(Experiment())
        if name.startswith(("filter.field", "filter.sensor"))
    ]
    base = experiment.replace(
        dict.fromkeys([*beliefs, "filter.field.kind"])
        | {"field.kind": "ou", "field.chi": 0.0, "field.white_noise": 0.0, "run.atoms": "gaussian"}
        | {"sensor.kappa_coll": 0.0, "sensor.n_atoms_std": 0.0, "run.smooth": True}
        | {"run.dt": period / math.ceil(guess.angle / 1.6)}
    )

    def found(x: Any) -> dict[str, Any]:
        return {
            "larmor": guess.angle / period + x[0] / span,
            "amplitude": guess.amplitude * jnp.exp(x[1]),
            "phase": guess.phase + x[2],
            "offset": guess.offset + guess.amplitude * x[3],
            "decay_time": jnp.exp(x[4]) / rate,
            "noise_level": guess.noise * jnp.exp(x[5]),
            "q": jnp.exp(x[6]) / span**3,  # at 0, the phase wanders by about a radian
        }

    def settings(x: Any) -> dict[str, Any]:
        own = found(x)
        half, gain = (
            own["larmor"] * period / 2,
            own["noise_level"] * jnp.sqrt(period / sensor.efficiency),
        )
        # A sample is the mean over its period: it lags by half of that, and is a little smaller.
        amplitude = (
            own["amplitude"] * half / jnp.sin(half) * jnp.exp(period / own["decay_time"] / 2)
        )
        return {
            "field.larmor": own["larmor"],
            "field.q": own["q"],
            "field.initial_std": jnp.sqrt(own["q"] * span / 2),
            "sensor.kappa_loc": 1 / own["decay_time"],
            "sensor.measurement_strength": (amplitude / (gain * sensor.efficiency * sensor.n_atoms))
            ** 2,
            "readout.gain": gain,
            "readout.offset": own["offset"],
            "readout.phase": (own["phase"] - half + math.pi) % (2 * math.pi) - math.pi,
        }

    likelihood, index = _Likelihood(base, settings, values, None), np.arange(7)
    point, value, converged = likelihood.maximise(np.where(index == 6, -80.0, 0.0), index < 6)
    trials = [np.where(index == 6, level, point) for level in np.arange(-32.0, 13.0, 3.0)]
    scores = [likelihood(trial, index == 6)[0] for trial in trials]
    if wanders := min(scores) < value - _WORTH_A_PARAMETER:
        point, _, converged = likelihood.maximise(trials[int(np.argmin(scores))], index > 0)
    still = (
        {}
        if wanders
        else {"field.q": 0.0, "field.initial_std": _frequency_doubt(found(point), period, span)}
    )
    summary, notes = _plain(found(point)) | ({} if wanders else {"q": 0.0}), _unfinished(converged)
    if summary["decay_time"] > 20 * record:
        notes.append(
            "The oscillation hardly decays in this record, so its decay time is not determined."
        )
    del summary["phase"], summary["larmor"]
    return base.replace(_plain(settings(point)) | still), summary, notes


def _frequency_doubt(found: dict[str, Any], period: float, span: float) -> float:
    """A prior for a constant frequency that is far wider than what the record determines."""
    return float(100 * found["noise_level"] / found["amplitude"] * math.sqrt(24 * period / span**3))
