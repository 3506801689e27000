"""The settings that a tuning may move, and the coordinates in which it moves them."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmag.core.messages import quote, suggest
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.settings import rule_of
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.estimators.hooks import is_kalman_filter
from jaxmag.model.settings.paths import all_settings, section_of, section_settings, shapes_the_grid

_DEFAULT = r"filter\.field(\.\w+)?\.(q|chi|density)"
_OF_DESIGN = ("sensor.measurement_strength", "sensor.pump_rate")
REACH, _OPEN = 1e3, 1e30
_OF_RECORDS = ("readout.gain", "readout.offset", "readout.phase")


class Parameter(NamedTuple):
    """Its coordinate is 0 at `start`. A positive one moves in its logarithm."""

    name: str
    start: float
    logarithmic: bool
    lower: float
    upper: float
    fences: tuple[float, ...] = ()  # the bounds that the user did not set

    def is_fenced(self, coordinate: float) -> bool:
        return any(math.isclose(self.exact_value(coordinate), fence) for fence in self.fences)

    def fence(self) -> "Parameter":
        """With bounds on its open sides, for a design that more of it may improve without end."""
        if not self.logarithmic:
            return self
        lower = self.lower if self.lower > 0 else self.start / REACH
        upper = self.upper if self.upper < _OPEN else self.start * REACH
        return self._replace(
            lower=lower, upper=upper, fences=tuple({lower, upper} - {self.lower, self.upper})
        )

    @property
    def _scale(self) -> float:
        width = self.upper - self.lower
        return abs(self.start) or (width / 10 if math.isfinite(width) else 1.0)

    def value(self, coordinate: Scalar) -> Scalar:
        if self.logarithmic:
            return self.start * jnp.exp(coordinate)
        return self.start + self._scale * coordinate

    def exact_value(self, coordinate: float) -> float:
        """The value as a plain number, which rounding cannot push past a bound."""
        return min(max(float(self.value(coordinate)), self.lower), self.upper)

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.start) if value > 0 else -math.inf
        return (value - self.start) / self._scale


def differentiable_names(experiment: Experiment) -> list[str]:
    fixed = ("sensor.n_atoms", "sensor.n_atoms_std") if experiment.run.atoms == "exact" else ()
    return [
        name
        for name, field in all_settings(experiment).items()
        if rule_of(field).numeric
        and not shapes_the_grid(name, field)
        and name not in (*fixed, *_OF_RECORDS)
        and experiment[name] is not None
        and experiment[name] != math.inf
    ]


def choose_parameters(
    experiment: Experiment,
    free: Sequence[str] | None,
    bounds: Mapping[str, Any],
    *,
    design: bool = False,
) -> list[Parameter]:
    known = differentiable_names(experiment)
    if free is None and design:
        free = [name for name in _OF_DESIGN if experiment[name] > 0]
    elif free is None:
        own = [
            f"{section}.{name}"
            for section in ("filter", "control")
            for name in section_settings(section, section_of(experiment, section))
        ]
        beliefs = [
            n for n in known if is_kalman_filter(experiment.filter) and re.fullmatch(_DEFAULT, n)
        ]
        free = [name for name in (*beliefs, *own) if name in known]
    listed = list(free) if np.iterable(free) and not isinstance(free, str) else [free]
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(
            f"free = {quote(free)} is not allowed: it must list dotted names, such as "
            "['filter.field.q']."
        )
    free = list(dict.fromkeys(map(str, listed)))
    if not isinstance(bounds, Mapping):
        raise ValueError(
            f"bounds = {quote(bounds)} is not allowed: it must map dotted names to (lower, upper), "
            "such as {'filter.field.q': (1e4, 1e8)}."
        )
    for name in free or [""]:
        if name not in known:
            exists = name in all_settings(experiment) or name.endswith(".kind")
            cause = (
                "it cannot be differentiated."
                if exists
                else f"there is no such setting.{suggest(name, known)}"
            )
            raise ValueError(
                f"Cannot tune {quote(name)}: {cause} These can be tuned: {', '.join(known)}."
            )
    for name in bounds.keys() - set(free):
        raise ValueError(
            f"There are bounds on {quote(name)}, which is not among {', '.join(free)}."
        )
    chosen = [_parameter(experiment, name, bounds.get(name, (None, None))) for name in free]
    return [parameter.fence() for parameter in chosen] if design else chosen


def _parameter(experiment: Experiment, name: str, bound: Any) -> Parameter:
    field = all_settings(experiment)[name]
    rule, ends = rule_of(field), list(bound) if np.iterable(bound) else []
    lower = upper = math.nan
    if len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends):
        lower = rule.lower if ends[0] is None else max(float(ends[0]), rule.lower)
        upper = rule.upper if ends[1] is None else min(float(ends[1]), rule.upper)
    if not lower < upper:
        raise ValueError(
            f"The bounds {quote(bound)} on {name} are not allowed: they must be (lower, "
            "upper) with lower < upper, or None for no bound, and leave room for "
            f"{rule.allowed}."
        )
    start = min(max(float(experiment[name]), lower), upper)
    positive = start > 0 and (lower >= 0 or "rule" not in field.metadata and ends[0] is None)
    return Parameter(name, start, positive, lower, upper)
