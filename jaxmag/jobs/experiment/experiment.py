"""The one description of an experiment."""

import weakref
from collections.abc import Mapping
from typing import Any

from jaxmag.core.messages import quote
from jaxmag.core.ownership import has_users_parts
from jaxmag.core.rules import Off
from jaxmag.core.settings import declared_fields
from jaxmag.model.controllers.base import Controller
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.modulation import Modulation
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.fields.base import Field
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.cells.table import Vapour
from jaxmag.model.settings.changes import apply_changes
from jaxmag.model.settings.checks import check_consistent
from jaxmag.model.settings.layout import Layout
from jaxmag.model.settings.paths import dotted_names, setting_value
from jaxmag.model.settings.sections import Readout, Run, Sections
from jaxmag.model.settings.toml import format_toml

_checked: "weakref.WeakValueDictionary[int, Experiment]" = weakref.WeakValueDictionary()


class Experiment(Sections):
    """All the settings of a magnetometer and of its run. It is immutable, and a JAX pytree.

    Start from `preset` or `load_experiment`, and change settings with `replace`. `Experiment()`
    holds the defaults, which are preset `ou`. A setting has a dotted name, which starts with one
    of the tables `vapour`, `sensor`, `cells`, `field`, `filter`, `control`, `readout`, `coil`,
    `modulation` and `run`.

    In a notebook an experiment shows its settings, its time scales and, if it has a steady state,
    its sensitivity and bandwidth.

    Examples:
        >>> experiment = jm.Experiment().replace({"sensor.n_atoms": 1e12})
        >>> experiment["sensor.n_atoms"], experiment["control.kind"]
        (1000000000000.0, 'lqr')
    """

    def __check_init__(self) -> None:
        parts = (Sensor, Field, Estimator, Controller)
        kinds = (*parts, Readout, Run, Coil, Modulation, Vapour, Layout)
        for name, kind in zip(declared_fields(self), kinds, strict=True):
            part = getattr(self, name)
            if not isinstance(part, kind):
                raise ValueError(
                    f"{name} = {quote(part)} is not allowed: it must be a {kind.__name__}. Start "
                    "from jaxmag.preset('ou'), and change its settings with replace."
                )

    def replace(self, changes: Mapping[str, Any]) -> "Experiment":
        """Make a copy with some settings changed.

        Args:
            changes: New values by dotted name, or as nested dictionaries. None unsets a setting.
                Numbers may be traced, unless they shape the time grid. The names `"sensor"`,
                `"field"`, `"filter"`, `"control"`, `"filter.field"` and `"filter.sensor"` take an
                instance of a part of your own, and so does each term, each component and each
                cell's sensor.

        Returns:
            The changed experiment.

        Raises:
            ValueError: If a name is unknown, or a value is not allowed.

        Examples:
            >>> changed = jm.preset("ou").replace({"field.q": 100, "run": {"seed": 7}})
            >>> changed["field.q"], changed["run.seed"]
            (100.0, 7)
        """
        experiment = apply_changes(self, changes)
        check_consistent(experiment)
        _checked[id(experiment)] = experiment
        return experiment

    def __getitem__(self, name: str) -> Any:
        """Read a setting.

        Args:
            name: Its dotted name.

        Returns:
            Its value. For a belief of the filter that is not set, the true value that it follows.

        Examples:
            >>> jm.preset("ou").replace({"field.q": 100})["filter.field.q"]
            100.0
        """
        if not isinstance(name, str):
            raise ValueError(f"A setting has a dotted name such as 'field.q', not {quote(name)}.")
        value = setting_value(self, name)
        return float(value) if isinstance(value, Off) else value

    def __contains__(self, name: object) -> bool:
        """Tell whether this experiment has a setting, which depends on the kinds of its parts.

        Args:
            name: A dotted name.

        Returns:
            True if it can be read and set.

        Examples:
            >>> ["sensor.spin_exchange" in jm.preset(name) for name in ("ou", "serf")]
            [False, True]
        """
        return isinstance(name, str) and name in dotted_names(self)

    __iter__ = None  # or Python would iterate by asking for item 0

    def to_toml(self) -> str:
        """Write the experiment as TOML, with each setting's meaning and unit in a comment.

        Returns:
            The text of a file that `load_experiment` reads back.

        Examples:
            >>> import tomllib
            >>> tomllib.loads(jm.preset("ou").to_toml())["control"]
            {'kind': 'lqr', 'gain': 1.0}
        """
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
