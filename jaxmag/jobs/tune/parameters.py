"""The settings that a tuning may move, and the coordinates in which it moves them."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxmag.core.messages import quote, suggest
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.settings import rule_of
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.model.estimators.hooks import is_kalman_filter
from jaxmag.model.settings.cell import derived_settings
from jaxmag.model.settings.paths import all_settings, section_settings, shapes_the_grid

_FIELD_BELIEFS = r"filter\.field(\.\w+)*\.(q|chi|density)"
_OF_DESIGN = ("sensor.measurement_strength", "sensor.pump_rate")
_POWERS = ("vapour.power", "vapour.pump_power")
REACH = 1e3  # the factor by which a design's setting may move, unless it has bounds
_OPEN = 1e30  # a bound from here on only keeps a setting finite
_OF_RECORDS = ("readout.gain", "readout.offset", "readout.phase")


class Parameter(NamedTuple):
    """Its coordinate is 0 at `start`. A positive one moves in its logarithm."""

    name: str
    start: float
    logarithmic: bool
    lower: float
    upper: float
    fences: tuple[float, ...] = ()  # the bounds that the user did not set
    step: float | None = None  # of a linear one, for a unit of its coordinate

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
    def scale(self) -> float:
        width = self.upper - self.lower
        return self.step or abs(self.start) or (width / 10 if math.isfinite(width) else 1.0)

    def value(self, coordinate: Scalar) -> Scalar:
        if self.logarithmic:
            return self.start * jnp.exp(coordinate)
        return self.start + self.scale * coordinate

    def exact_value(self, coordinate: float) -> float:
        """The value as a plain number, which rounding cannot push past a bound."""
        return min(max(float(self.value(coordinate)), self.lower), self.upper)

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.start) if value > 0 else -math.inf
        return (value - self.start) / self.scale


def differentiable_names(
    experiment: Experiment, left_out: Collection[str] = _OF_RECORDS
) -> list[str]:
    fixed = ("sensor.n_atoms", "sensor.n_atoms_std") if experiment.run.atoms == "exact" else ()
    has_cell = experiment.vapour.isotope is not None
    return [
        name
        for name, field in all_settings(experiment).items()
        if rule_of(field).numeric
        and not shapes_the_grid(name, field)
        and name not in (*fixed, *left_out)
        and (has_cell or not name.startswith("vapour."))
        and experiment[name] is not None
        and experiment[name] != math.inf
    ]


def choose_parameters(
    experiment: Experiment,
    free: Sequence[str] | None,
    bounds: Mapping[str, Any],
    *,
    design: bool = False,
    verb: str = "tune",
) -> list[Parameter]:
    known = differentiable_names(experiment, _OF_RECORDS if verb == "tune" else ())
    if free is None:
        free = _default_design(experiment) if design else _default_names(experiment, known)
    names = as_names(free)
    if not isinstance(bounds, Mapping):
        raise ValueError(
            f"bounds = {quote(bounds)} is not allowed: it must map dotted names to (lower, upper), "
            "such as {'filter.field.q': (1e4, 1e8)}."
        )
    for name in names or [""]:  # no name at all is refused like an unknown one
        if name not in known:
            raise _cannot_move(experiment, name, known, verb)
    for name in bounds:
        if name not in names:
            raise ValueError(
                f"There are bounds on {quote(name)}, which is not among {', '.join(names)}."
            )
    chosen = [_parameter(experiment, name, bounds.get(name, (None, None))) for name in names]
    return [parameter.fence() for parameter in chosen] if design else chosen


def _default_design(experiment: Experiment) -> list[str]:
    """A cell's powers stand for the sensor's settings that follow from them."""
    following = {f"sensor.{name}" for name in derived_settings(experiment)}
    names = [name for name in _OF_DESIGN if experiment[name] > 0 and name not in following]
    return names + [name for name in _POWERS if following and experiment[name] is not None]


def _default_names(experiment: Experiment, known: list[str]) -> list[str]:
    """A Kalman filter's beliefs about the field, and the estimator's and the controller's own."""
    beliefs = []
    if is_kalman_filter(experiment.filter):
        beliefs = [name for name in known if re.fullmatch(_FIELD_BELIEFS, name)]
    own = [
        f"{section}.{name}"
        for section in ("filter", "control")
        for name in section_settings(experiment, section)
    ]
    return beliefs + [name for name in own if name in known]


def as_names(free: object) -> list[str]:
    is_many = np.iterable(free) and not isinstance(free, str)
    listed = list(cast(Iterable[object], free)) if is_many else [free]
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(
            f"free = {quote(free)} is not allowed: it must list dotted names, such as "
            "['filter.field.q']."
        )
    return list(dict.fromkeys(map(str, listed)))


def _cannot_move(experiment: Experiment, name: str, known: list[str], verb: str) -> ValueError:
    if name in all_settings(experiment) and experiment[name] in (None, math.inf):
        cause = "it is unset, so it has no value to start from, or it cannot be differentiated."
    elif name in all_settings(experiment) or name.endswith(".kind"):
        cause = "it cannot be differentiated."
    else:
        cause = f"there is no such setting.{suggest(name, known)}"
    return ValueError(
        f"Cannot {verb} {quote(name)}: {cause} These can be {verb}d: {', '.join(known)}."
    )


def _parameter(experiment: Experiment, name: str, bound: Any) -> Parameter:
    field = all_settings(experiment)[name]
    rule = rule_of(field)
    ends = list(bound) if np.iterable(bound) else []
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
    # A user's plain attribute has no range. If it starts positive, it is taken to stay so.
    has_no_floor = "rule" not in field.metadata and ends[0] is None
    logarithmic = start > 0 and (lower >= 0 or has_no_floor)
    return Parameter(name, start, logarithmic, lower, upper)
