"""The one description of an experiment."""

import weakref
from collections.abc import Mapping
from typing import Any

from ..base.messages import quote
from ..base.settings import list_fields
from ..config.beliefs import has_users_parts
from ..config.changes import apply_changes
from ..config.checks import check_consistent
from ..config.paths import get_value, list_names
from ..config.sections import Readout, Run, Sections
from ..config.toml import format_toml
from ..controllers.base import Controller
from ..electronics.coil import Coil
from ..estimators.base import Estimator
from ..fields.base import Field
from ..sensors.base import Sensor

_checked: "weakref.WeakValueDictionary[int, Experiment]" = weakref.WeakValueDictionary()


class Experiment(Sections):
    """A sensor, a field, a filter, a controller, a readout, a run and a coil.

    Start from `preset` or `load_experiment`, read a setting as `experiment["field.q"]`, and
    change settings with `replace`. `Experiment()` holds the defaults, which are preset `ou`.
    """

    def __check_init__(self) -> None:
        kinds = (Sensor, Field, Estimator, Controller, Readout, Run, Coil)
        for name, kind in zip(list_fields(self), kinds, strict=True):
            if not isinstance(part := getattr(self, name), kind):
                raise ValueError(
                    f"{name} = {quote(part)} is not allowed: it must be a {kind.__name__}. Start "
                    "from jaxmag.preset('ou'), and change its settings with replace."
                )

    def replace(self, changes: Mapping[str, Any]) -> "Experiment":
        """A copy with these dotted names changed; None unsets one. Values may be traced.

        "sensor", "field", "filter" and "control", and the beliefs "filter.field" and
        "filter.sensor", also take an instance of a part of your own, as does each term of a sum.
        """
        experiment = apply_changes(self, changes)
        check_consistent(experiment)
        _checked[id(experiment)] = experiment
        return experiment

    def __getitem__(self, name: str) -> Any:
        """The value of a dotted name. For a belief that is not set, the one that it follows."""
        if not isinstance(name, str):
            raise ValueError(f"A setting has a dotted name such as 'field.q', not {quote(name)}.")
        return get_value(self, name)

    def __contains__(self, name: object) -> bool:
        """Whether this experiment has a setting of this dotted name."""
        return isinstance(name, str) and name in list_names(self)

    __iter__ = None  # or Python would iterate by asking for item 0

    def to_toml(self) -> str:
        """The experiment as commented TOML, which `load_experiment` reads back."""
        return format_toml(self)

    def _repr_html_(self) -> str:
        from .view import format_html  # it brings in the whole loop

        return format_html(self)


def require_experiment(experiment: object) -> Experiment:
    """Check the type alone, which is cheap enough for every step."""
    if not isinstance(experiment, Experiment):
        raise ValueError(
            "Expected an Experiment, such as jaxmag.preset('ou'), not a "
            f"{type(experiment).__name__}."
        )
    return experiment


def validate(experiment: object) -> Experiment:
    """The experiment with every setting checked, however it was put together."""
    experiment = require_experiment(experiment)
    if _checked.get(id(experiment)) is experiment and not has_users_parts(experiment):
        return experiment  # a user's class, unlike a setting, may have been edited since
    return experiment.replace({})
