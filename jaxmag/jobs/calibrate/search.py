"""The settings that make a record most likely. `calibrate` and `track` both search so."""

from typing import NamedTuple

import numpy as np

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.tune.forward import Point
from jaxmag.jobs.tune.parameters import Parameter

from .likelihood import Likelihood, Score


class Optimum(NamedTuple):
    """The `score` is in the parameters' coordinates, which are at `point`."""

    experiment: Experiment
    point: np.ndarray
    score: Score
    converged: bool


class Search:
    """Over these parameters, from their starts. The options are those of a `Likelihood`."""

    def __init__(
        self,
        experiment: Experiment,
        parameters: list[Parameter],
        values: np.ndarray,
        control: np.ndarray | None,
        *,
        skipped: int = 0,
        backend: str = "auto",
    ) -> None:
        self.experiment = experiment
        self.parameters = parameters
        self.likelihood = Likelihood(
            self.at(np.zeros(len(parameters))),
            self._settings,
            values,
            control,
            second_order=True,
            skipped=skipped,
            backend=backend,
        )

    def _settings(self, point: Point) -> dict[str, Scalar]:
        if isinstance(point, np.ndarray):
            return {p.name: p.exact_value(x) for p, x in zip(self.parameters, point, strict=True)}
        return {p.name: p.value(point[place]) for place, p in enumerate(self.parameters)}

    def at(self, point: np.ndarray) -> Experiment:
        return self.experiment.replace(self._settings(point))

    def run(self, start: np.ndarray | None = None) -> Optimum:
        lower = np.array([p.coordinate(p.lower) for p in self.parameters])
        upper = np.array([p.coordinate(p.upper) for p in self.parameters])
        start = np.zeros(len(lower)) if start is None else start
        point, _, converged = self.likelihood.maximise(
            start, np.ones(len(start), bool), (lower, upper)
        )
        return Optimum(self.at(point), point, self.likelihood.score(point), converged)
