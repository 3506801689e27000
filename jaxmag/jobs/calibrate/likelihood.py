"""The filter's likelihood of a record, and its maximum over a few settings.

Each lane of a scan carries the filter's derivative in one setting through the record, block by
block. So a gradient costs a few passes of the filter, in memory that does not grow.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxmag.compile.runner import Backend, Scan, choose_backend, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.track import blocks
from jaxmag.jobs.track.fitting.regression.least_squares import solve
from jaxmag.jobs.tune.descent import CONVERGED, Descent
from jaxmag.jobs.tune.forward import Point, linearise, push_one
from jaxmag.loop.closed_loop import compiles_faster_in_c
from jaxmag.loop.record_filter import (
    FilterOutput,
    FilterState,
    RecordFilter,
    Samples,
    filter_block,
    filter_step,
    make_record_filter,
    start_filter,
)
from jaxmag.model.model import resolve

MOST_STEPS = 80
_CONVERGED = 0.02  # a gain in the log-likelihood; a fifth of a standard error gives as much
_LANES = 4
_NEWTON = optax.sgd(1.0)  # on a gradient in Fisher's metric
_TRIED = 512  # samples, on which a kernel of users' equations is tried

Settings = Callable[[Point], dict[str, Scalar]]  # from coordinates to dotted names


class NoEffect(ValueError):
    """The filter does not depend on any of the coordinates."""


class _Lane(NamedTuple):
    """The filter's state; and the derivatives, in one coordinate, of that and of its numbers."""

    state: FilterState
    state_slope: PyTree
    slope: PyTree


def _pushed(
    run: Callable[[RecordFilter, FilterState, Samples], tuple[FilterState, FilterOutput]],
    record_filter: RecordFilter,
    lane: _Lane,
    samples: Samples,
) -> tuple[_Lane, PyTree]:
    """The next lane; and the innovation and its log-spread, with their derivatives."""

    def scored(record_filter: RecordFilter, state: FilterState) -> PyTree:
        state, output = run(record_filter, state, samples)
        return state, (output.innovation, output.log_spread)

    values, slopes = push_one(scored, record_filter, lane.slope, lane.state, lane.state_slope)
    return _Lane(values[0], slopes[0], lane.slope), (values[1], slopes[1])


def _push_sample(record_filter: RecordFilter, lane: _Lane, sample: Samples) -> tuple[_Lane, PyTree]:
    return _pushed(filter_step, record_filter, lane, sample)


@compile_cached
def _push_block(
    record_filter: RecordFilter, lanes: _Lane, samples: Samples
) -> tuple[_Lane, PyTree]:
    return jax.vmap(lambda lane: _pushed(filter_block, record_filter, lane, samples))(lanes)


@partial(compile_cached, optimise=False)
def _start_lanes(record_filter: RecordFilter, slopes: PyTree) -> _Lane:
    def start(slope: PyTree) -> _Lane:
        return _Lane(
            *push_one(lambda own, _: start_filter(own), record_filter, slope, None, None), slope
        )

    return jax.vmap(start)(slopes)


_SCAN = Scan(_push_sample, lanes=_LANES, rows_in_a_call=blocks.BLOCK, on_xla=_push_block)


class Score(NamedTuple):
    """The negative log-likelihood of so many `samples`, less a constant; its gradient; and
    Fisher's information."""

    misfit: float
    gradient: np.ndarray
    fisher: np.ndarray
    samples: int

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.misfit, *self.gradient, *self.fisher.ravel()]).all())


class Likelihood:
    """The first `skipped` samples only start the filter. `report` hears of each block's size."""

    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        values: np.ndarray,
        control: np.ndarray | None,
        *,
        second_order: bool,
        skipped: int = 0,
        backend: str = "auto",
    ) -> None:
        self.second_order = second_order
        self.experiment = experiment.replace({"run.smooth": False, "filter.kind": "ekf"})
        self.settings = settings
        self.values = values
        self.control = control
        self.skipped = skipped
        self.report: Callable[[float], None] = lambda samples: None
        self.model = resolve(self.experiment)
        self.steps = int(blocks.prepare_filter(self.model).steps)
        self.backend: Backend | None = None
        self._wanted = backend
        self._moving = None
        self._latest: tuple[bytes, Score] | None = None

    def forget(self) -> None:
        """Call it when the steps or the meaning of the coordinates have changed."""
        self._latest = None

    def on_start(self, samples: int, refinement: int) -> "Likelihood":
        """That of the first samples alone, with so many times the steps."""
        other = copy.copy(self)
        other.values = self.values[:samples]
        other.steps = refinement * self.steps
        other.report = lambda samples: None
        if refinement > 1 or samples < len(self.values):
            other.forget()
        return other

    def _filter_at(self, point: Point) -> RecordFilter:
        changed = resolve(self.experiment.replace(self.settings(point)))
        period = blocks.record_period(self.model)
        return make_record_filter(changed, period, self.steps, second_order=self.second_order)

    def _samples(self, span: slice) -> Samples:
        values = self.values[span]
        control = None if self.control is None else self.control[span]
        return blocks.make_block(self.model, span.start, values, control, len(values)).samples

    def innovations(self, point: np.ndarray) -> Iterator[tuple[np.ndarray, Batched, Batched]]:
        """For each block: which samples count, then (z, log-spread), and then their slopes."""
        (record_filter, slopes), self._moving = linearise(self._filter_at, point, self._moving)
        if not jax.tree.leaves(slopes):
            raise NoEffect
        lanes = _start_lanes(record_filter, slopes)
        if self.backend is None:
            example = (record_filter, lanes, self._samples(slice(0, _TRIED)))
            repays = len(self.values) > blocks.BLOCK or compiles_faster_in_c(record_filter)
            self.backend = choose_backend(_SCAN, self._wanted, lambda: example, repays=repays)
        for first in range(0, len(self.values), blocks.BLOCK):
            samples = self._samples(slice(first, first + blocks.BLOCK))
            lanes, (values, slopes) = run_scan(_SCAN, self.backend, record_filter, lanes, samples)
            counts = blocks.present_samples(samples)
            counts[: max(self.skipped - first, 0)] = False
            shape = (len(point), *counts.shape)
            yield counts, [x.reshape(shape)[0] for x in values], [x.reshape(shape) for x in slopes]
            self.report(len(counts))

    @np.errstate(all="ignore")
    def score(self, point: np.ndarray) -> Score:
        key = point.tobytes()
        if self._latest and self._latest[0] == key:
            return self._latest[1]
        parts = []
        for counts, values, slopes in self.innovations(point):
            z, log_spread = (x[counts] for x in values)
            dz, ds = (x[:, counts] for x in slopes)
            # z = (sample − prediction)/spread, so this is ± the prediction's slope in spreads.
            mean_slope = dz + ds * z
            fisher = mean_slope @ mean_slope.T + 2 * ds @ ds.T
            parts.append((np.sum(z * z / 2 + log_spread), dz @ z + ds.sum(axis=1), fisher, len(z)))
        self._latest = key, Score._make(map(sum, zip(*parts, strict=True)))
        return self._latest[1]

    def __call__(self, point: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the gradient in Fisher's metric, in which a step of 1 is Newton's."""
        try:
            score = self.score(point)
        except ValueError:  # a step has left what the settings allow
            return math.inf, np.zeros_like(point)
        if not score.is_finite:
            return math.inf, np.zeros_like(point)
        value, gradient, fisher, _ = score
        # A ridge keeps each step short along whatever the record hardly determines.
        damped = fisher + np.diag(np.abs(gradient) / 2 + 1e-3 + 1e-10 * np.diag(fisher))
        natural = np.zeros_like(point)
        natural[free] = np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
        return float(value), natural

    def covariance_at(self, point: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The inverse of Fisher's information, with 0 for what is not free."""
        fisher = self.score(point).fisher
        covariance = np.zeros_like(fisher)
        covariance[np.ix_(free, free)] = solve(fisher[np.ix_(free, free)], np.eye(free.sum()))
        return covariance

    def maximise(
        self,
        point: np.ndarray,
        free: Sequence[bool] | np.ndarray,
        limits: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, float, bool]:
        free = np.asarray(free, bool)
        unbounded = np.full(len(point), np.inf)
        path = Descent(*(limits or (-unbounded, unbounded)))
        stopped = path.run(
            lambda x: self(x, free), point, _NEWTON, MOST_STEPS, tolerance=_CONVERGED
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
    return [f"The fit had not converged after {MOST_STEPS} steps; its best point is used."]
