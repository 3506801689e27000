"""The one description of an experiment."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx

from ..base.messages import shown
from ..base.settings import declared
from ..estimation.control import LQR, Controller
from ..physics.fields import Field, OrnsteinUhlenbeck
from ..physics.sensor import Sensor
from . import checks, describe, names
from .parts import Filter, Readout, Run


class Experiment(eqx.Module):
    """A sensor, a field, a filter, a controller, a readout and a run.

    Start from `preset` or `load_experiment`, read a setting as `experiment["field.q"]`, and
    change settings with `replace`. `Experiment()` holds the defaults, which are preset `ou`.
    """

    sensor: Sensor = eqx.field(default_factory=Sensor)
    field: Field = eqx.field(default_factory=OrnsteinUhlenbeck)
    filter: Filter = eqx.field(default_factory=Filter)
    control: Controller = eqx.field(default_factory=LQR)
    readout: Readout = eqx.field(default_factory=Readout)
    run: Run = eqx.field(default_factory=Run)

    def __check_init__(self) -> None:
        kinds = (Sensor, Field, Filter, Controller, Readout, Run)
        for name, kind in zip(declared(self), kinds, strict=True):
            if not isinstance(part := getattr(self, name), kind):
                raise ValueError(
                    f"{name} = {shown(part)} is not allowed: it must be a {kind.__name__}. Start "
                    "from jaxmag.preset('ou'), and change its settings with replace."
                )

    def replace(self, changes: Mapping[str, Any]) -> "Experiment":
        """A copy with these dotted names changed; None unsets one. Values may be traced.

        "field", "filter.field" and "control" also take an instance of a model of your own.
        """
        experiment = names.replaced(self, changes)
        checks.check_consistent(experiment)
        return experiment

    def __getitem__(self, name: str) -> Any:
        """The value of a dotted name. For a belief that is not set, the one that it follows."""
        if not isinstance(name, str):
            raise ValueError(f"A setting has a dotted name such as 'field.q', not {shown(name)}.")
        return names.value_of(self, name)

    def __contains__(self, name: object) -> bool:
        """Whether this experiment has a setting of this dotted name."""
        kinds = ("field.kind", "filter.field.kind", "control.kind")
        return isinstance(name, str) and (name in kinds or name in names.catalogue(self))

    __iter__ = None  # or Python would iterate by asking for item 0

    def to_toml(self) -> str:
        """The experiment as commented TOML, which `load_experiment` reads back."""
        return describe.as_toml(self)

    def _repr_html_(self) -> str:
        return describe.as_html(self)


def require_experiment(experiment: object) -> Experiment:
    """Check the type alone, which is cheap enough for every step."""
    if not isinstance(experiment, Experiment):
        raise ValueError(
            "Expected an Experiment, such as jaxmag.preset('ou'), not a "
            f"{type(experiment).__name__}."
        )
    return experiment


def verified(experiment: Any) -> Experiment:
    """The experiment with every setting checked, however it was put together."""
    return require_experiment(experiment).replace({})
