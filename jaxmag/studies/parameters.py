"""The settings that a tuning may move, and the coordinates in which it moves them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base.messages import shown, suggestion
from ..base.settings import rule_of
from ..loop import names
from ..loop.experiment import Experiment

_DEFAULT = ("filter.field.q", "filter.field.chi", "control.gain")


class Parameter(NamedTuple):
    """Its coordinate is 0 at `start`. A positive one moves in its logarithm."""

    name: str
    start: float
    logarithmic: bool
    lower: float
    upper: float

    @property
    def _scale(self) -> float:
        width = self.upper - self.lower
        return abs(self.start) or (width / 10 if math.isfinite(width) else 1.0)

    def value(self, coordinate: Any) -> Any:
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


def differentiable(experiment: Experiment) -> list[str]:
    fixed = ("sensor.n_atoms", "sensor.n_atoms_std") if experiment.run.atoms == "exact" else ()
    return [
        name
        for name, field in names.catalogue(experiment).items()
        if rule_of(field).numeric
        and not names.shapes_the_grid(name, field)
        and not name.startswith("readout.")
        and name not in fixed
        and experiment[name] is not None
    ]


def chosen(
    experiment: Experiment, free: Sequence[str] | None, bounds: Mapping[str, Any]
) -> list[Parameter]:
    known = differentiable(experiment)
    if free is None:
        free = [name for name in _DEFAULT if name in known]
    listed = list(free) if np.iterable(free) and not isinstance(free, str) else [free]
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(
            f"free = {shown(free)} is not allowed: it must list dotted names, such as "
            "['filter.field.q']."
        )
    free = list(dict.fromkeys(map(str, listed)))
    if not isinstance(bounds, Mapping):
        raise ValueError(
            f"bounds = {shown(bounds)} is not allowed: it must map dotted names to (lower, upper), "
            "such as {'filter.field.q': (1e4, 1e8)}."
        )
    for name in free or [""]:
        if name not in known:
            exists = name in names.catalogue(experiment) or name.endswith(".kind")
            cause = (
                "it cannot be differentiated."
                if exists
                else f"there is no such setting.{suggestion(name, known)}"
            )
            raise ValueError(
                f"Cannot tune {shown(name)}: {cause} These can be tuned: {', '.join(known)}."
            )
    for name in bounds.keys() - set(free):
        raise ValueError(
            f"There are bounds on {shown(name)}, which is not among {', '.join(free)}."
        )
    return [_parameter(experiment, name, bounds.get(name, (None, None))) for name in free]


def _parameter(experiment: Experiment, name: str, bound: Any) -> Parameter:
    field = names.catalogue(experiment)[name]
    rule, ends = rule_of(field), list(bound) if np.iterable(bound) else []
    lower = upper = math.nan
    if len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends):
        lower = rule.lower if ends[0] is None else max(float(ends[0]), rule.lower)
        upper = rule.upper if ends[1] is None else min(float(ends[1]), rule.upper)
    if not lower < upper:
        raise ValueError(
            f"The bounds {shown(bound)} on {name} are not allowed: they must be (lower, "
            "upper) with "
            f"lower < upper, or None for no bound, and leave room for {rule.allowed}."
        )
    start = min(max(float(experiment[name]), lower), upper)
    positive = start > 0 and (lower >= 0 or "rule" not in field.metadata and ends[0] is None)
    return Parameter(name, start, positive, lower, upper)
