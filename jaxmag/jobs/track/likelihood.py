"""The filter's likelihood of a record, and its maximum over a few settings."""

import math
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.tune.descent import CONVERGED, Descent
from jaxmag.jobs.tune.forward import Point, Varied, linearise, push
from jaxmag.loop.record_filter import (
    RecordFilter,
    Samples,
    filter_block,
    make_record_filter,
    start_filter,
)
from jaxmag.model.model import resolve

from . import blocks
from .fitting.regression.least_squares import solve
from .settings import MOST_SAMPLES

_STEPS = 80
_CONVERGED = 0.02  # a gain in the log-likelihood; a fifth of a standard error gives as much

Settings = Callable[[Point], dict[str, Scalar]]  # from coordinates to dotted names


@compile_cached
def _score(varied: Varied, samples: Samples) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient, and Fisher's information."""

    def innovations(record_filter: RecordFilter, _: None) -> tuple[Array, Array]:
        output = filter_block(record_filter, start_filter(record_filter), samples)[1]
        return output.innovation.ravel(), output.log_spread.ravel()

    (z, log_spread), (dz, ds) = push(innovations, varied, None, None)
    # z = (sample − prediction)/spread, so up to its sign this is the prediction's slope in spreads.
    mean_slope = dz + ds * z
    value = jnp.sum(z * z / 2 + log_spread)
    gradient = dz @ z + ds.sum(axis=1)
    return value, gradient, mean_slope @ mean_slope.T + 2 * ds @ ds.T


class Likelihood:
    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        values: np.ndarray,
        control: np.ndarray | None,
        *,
        second_order: bool,
    ) -> None:
        self.second_order = second_order
        self.experiment = experiment.replace({"run.smooth": False, "filter.kind": "ekf"})
        self.settings = settings
        self.moving = None
        self.template = blocks.prepare_filter(resolve(self.experiment))
        values = values[:MOST_SAMPLES]
        control = None if control is None else control[:MOST_SAMPLES]
        # In powers of two, so that few records need a compilation of their own.
        size = 2 ** math.ceil(math.log2(max(len(values), blocks.BLOCK)))
        self.samples = blocks.make_block(resolve(experiment), 0, values, control, size).samples

    def _filter_at(self, point: Point) -> RecordFilter:
        period = float(self.template.sampling.period)
        steps = int(self.template.steps)
        changed = self.experiment.replace(self.settings(point))
        return make_record_filter(resolve(changed), period, steps, second_order=self.second_order)

    def __call__(self, point: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the gradient in Fisher's metric, in which a step of 1 is Newton's."""
        try:
            varied, self.moving = linearise(self._filter_at, point, self.moving)
        except ValueError:  # a step has left what the settings allow
            return math.inf, np.zeros_like(point)
        value, gradient, fisher = map(np.asarray, _score(varied, self.samples))
        if not np.isfinite([value, *gradient, *fisher.ravel()]).all():
            return math.inf, np.zeros_like(point)
        # A ridge keeps each step short along whatever the record hardly determines.
        damped = fisher + np.diag(np.abs(gradient) / 2 + 1e-3 + 1e-10 * np.diag(fisher))
        natural = np.zeros_like(point)
        natural[free] = np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
        return float(value), natural

    def covariance_at(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The inverse of Fisher's information, with 0 for what is not free."""
        varied, self.moving = linearise(self._filter_at, point, self.moving)
        _, _, fisher = map(np.asarray, _score(varied, self.samples))
        covariance = np.zeros_like(fisher)
        covariance[np.ix_(free, free)] = solve(fisher[np.ix_(free, free)], np.eye(free.sum()))
        return covariance

    def maximise(
        self, point: np.ndarray, free: Sequence[bool] | np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        free = np.asarray(free, bool)
        unbounded = np.full(len(point), np.inf)
        path = Descent(-unbounded, unbounded)
        stopped = path.run(
            lambda x: self(x, free), point, optax.sgd(1.0), _STEPS, tolerance=_CONVERGED
        )
        if path.best is None:
            raise ValueError(
                "The filter's likelihood is not finite on this record with these settings."
            )
        return path.best.point, path.best.value, stopped == CONVERGED


def to_floats(settings: Mapping[str, Scalar]) -> dict[str, float]:
    return {name: float(value) for name, value in settings.items()}


def explain_unfinished(converged: bool) -> list[str]:
    if converged:
        return []
    return [f"The fit had not converged after {_STEPS} steps; its best point is used."]
