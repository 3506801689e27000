"""The filter's likelihood of a record, and its maximum over a few settings."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from ..base.compiling import compiled
from ..loop.experiment import Experiment
from ..loop.listener import Listener, Samples, first_memory, listen, listener_for
from . import stream
from .descent import CONVERGED, Descent
from .forward import Varied, linearise, push

MOST_SAMPLES = 2**20  # a fit reads this many from the start of a record
_STEPS = 80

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


class Likelihood:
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
        return path.best.point, path.best.value, stopped == CONVERGED


def plain(settings: dict[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in settings.items()}


def unfinished(converged: bool) -> list[str]:
    return (
        []
        if converged
        else [f"The fit had not converged after {_STEPS} steps; its best point is used."]
    )
