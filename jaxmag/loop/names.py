"""Dotted names: reading and changing the settings of an experiment."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..base.messages import shown, suggestion
from ..base.settings import checked, declared, default_of, is_traced, modified, rule_of
from ..estimation.control import LQR, Controller, NoControl
from ..physics import waveform
from ..physics.fields import Field, OrnsteinUhlenbeck, VanDerPol
from ..physics.waveform import Spline, Waveform
from .parts import unset

if TYPE_CHECKING:
    from .experiment import Experiment

SECTIONS = (
    "sensor",
    "field",
    "filter",
    "filter.field",
    "filter.sensor",
    "control",
    "readout",
    "run",
)
_BASES: dict[str, type] = {"field": Field, "filter.field": Field, "control": Controller}
_BUILT_IN: dict[type, str] = {
    OrnsteinUhlenbeck: "ou",
    VanDerPol: "van_der_pol",
    Waveform: "waveform",
    LQR: "lqr",
    NoControl: "none",
}
_NOT_SETTINGS = {
    "filter": ("field", "sensor", "own_kind"),
    "filter.sensor": ("gyromagnetic_ratio", "repump_period", "dead_time"),
}


def kind_of(module: Any) -> str:
    """The `kind` of a field or a controller; that of a user's class is the class's name."""
    return _BUILT_IN.get(type(module), type(module).__name__)


def kinds(section: str) -> dict[str, type]:
    """The kinds that a section can take, with the users' classes that are defined by now."""

    def descendants(base: type) -> Iterator[type]:
        for child in base.__subclasses__():
            yield child
            yield from descendants(child)

    barred = (Spline, Waveform) if section == "filter.field" else (Spline,)
    found = (kind for kind in descendants(_BASES[section]) if kind not in barred)
    return {_BUILT_IN.get(kind, kind.__name__): kind for kind in found}


def built_in_kinds(section: str) -> list[str]:
    return [f'"{name}"' for name, kind in kinds(section).items() if kind in _BUILT_IN]


def part(experiment: "Experiment", section: str) -> Any:
    module: Any = experiment
    for name in section.split("."):
        module = getattr(module, name)
    return module


def settings_of(section: str, module: Any) -> dict[str, dataclasses.Field]:
    hidden = _NOT_SETTINGS.get(section, ())
    return {name: field for name, field in declared(module).items() if name not in hidden}


def catalogue(experiment: "Experiment") -> dict[str, dataclasses.Field]:
    """Every dotted name of this experiment, except the kinds."""
    return {
        f"{section}.{name}": field
        for section in SECTIONS
        for name, field in settings_of(section, part(experiment, section)).items()
    }


def believed(truth: Any, belief: Any) -> Any:
    """A belief with its unset values taken from the truth, or else from its kind's defaults."""
    shared = declared(truth if type(truth) is type(belief) else Field)
    values = {
        name: getattr(truth, name) if name in shared else default_of(field)
        for name, field in declared(belief).items()
        if getattr(belief, name) is None
    }
    return modified(belief, values)


def value_of(experiment: "Experiment", name: str) -> Any:
    section, _, leaf = name.rpartition(".")
    if leaf == "kind" and section in _BASES:
        return kind_of(part(experiment, section))
    if name not in catalogue(experiment):
        raise _unknown(experiment, name)
    module = part(experiment, section)
    if section.startswith("filter."):
        module = believed(part(experiment, section.removeprefix("filter.")), module)
    return getattr(module, leaf)


def flattened(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted names."""
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        name = f"{prefix}{key}"
        entries = flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        for twice in flat.keys() & entries.keys():
            raise ValueError(f"{twice} is set twice.")
        flat |= entries
    return flat


def replaced(experiment: "Experiment", changes: Mapping[str, Any]) -> "Experiment":
    """The experiment with these changes, each checked on its own. Kinds change first."""
    if not isinstance(changes, Mapping):
        raise ValueError(f"The changes must map dotted names to values, not {shown(changes)}.")
    changes = flattened(changes)
    parts = {section: part(experiment, section) for section in SECTIONS}
    for section in ("field", "control"):
        parts[section] = _with_kind(section, parts[section], changes)
    parts["filter.field"], own_kind = _believed_kind(experiment, parts["field"], changes)
    known = catalogue(_assembled(experiment, parts, own_kind))
    for name in changes:
        if name not in known:
            raise _unknown(_assembled(experiment, parts, own_kind), name)
    for section, module in parts.items():
        own = {
            leaf: changes.get(f"{section}.{leaf}", getattr(module, leaf))
            for leaf in settings_of(section, module)
        }
        if isinstance(module, Waveform):
            own = _with_samples(own, changes)
        for leaf, value in own.items():
            field = known[f"{section}.{leaf}"]
            optional = field.default is None or section.startswith("filter.")
            if value is not None or not optional:
                own[leaf] = _checked(f"{section}.{leaf}", value, field)
        parts[section] = modified(module, own)
    return _assembled(experiment, parts, own_kind)


def shapes_the_grid(name: str, field: dataclasses.Field) -> bool:
    """Whether a setting must be known before the loop is compiled."""
    timing = ("field.start", "field.sample_rate")
    return bool(field.metadata.get("static")) or name in timing


def _checked(name: str, value: Any, field: dataclasses.Field) -> Any:
    if is_traced(value) and shapes_the_grid(name, field):
        raise ValueError(f"{name} shapes the time grid, so it cannot be traced.")
    return checked(name, value, rule_of(field))


def _with_samples(own: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Keep a waveform's samples in step with the settings that say where they come from."""
    source = {"field.path", "field.column", "field.sample_rate"} & changes.keys()
    if "field.values" in changes:
        stale = ("path", "column", "times", "recorded_unit")
    else:
        stale = ("values", "times", "recorded_unit") if source and own["path"] else ()
    own = own | {leaf: None for leaf in stale if f"field.{leaf}" not in changes}
    for leaf in ("path", "column", "sample_rate"):
        if own[leaf] is not None:
            own[leaf] = _checked(f"field.{leaf}", own[leaf], declared(Waveform)[leaf])
    return waveform.loaded(own)


def _assembled(experiment: "Experiment", parts: dict[str, Any], own_kind: bool) -> "Experiment":
    beliefs = {
        "field": parts["filter.field"],
        "sensor": parts["filter.sensor"],
        "own_kind": own_kind,
    }
    return modified(experiment, parts | {"filter": modified(parts["filter"], beliefs)})


def _named_kind(section: str, kind: Any) -> type:
    known = kinds(section)
    if isinstance(kind, str) and kind in known:
        return known[kind]
    hint = suggestion(kind, known) if isinstance(kind, str) else ""
    raise ValueError(
        f"{section}.kind = {shown(kind)} is not allowed: it must be one of "
        f"{', '.join(map(repr, known))}, or the name of a {_BASES[section].__name__} "
        f"subclass that the program has defined.{hint}"
    )


def _given_module(section: str, changes: dict[str, Any]) -> Any:
    module = changes.pop(section, None)
    if module is not None and not isinstance(module, _BASES[section]):
        raise ValueError(
            f"{section} = {shown(module)} is not allowed: it must be an instance of a "
            f"{_BASES[section].__name__} subclass. To choose by name, set {section}.kind."
        )
    return module


def _chosen(module: Any) -> dict[str, Any]:
    """The values that are not at their kind's default."""

    def is_default(value: Any, default: Any) -> bool:
        return value is default or (isinstance(value, numbers.Real | str) and value == default)

    return {
        name: getattr(module, name)
        for name, field in declared(module).items()
        if not is_default(getattr(module, name), default_of(field))
    }


def _with_kind(section: str, old: Any, changes: dict[str, Any]) -> Any:
    """Take a section's new model or kind out of the changes, and apply it."""
    module = _given_module(section, changes)
    if module is None:
        module = old
    elif isinstance(old, Field):
        kept = _chosen(old).keys() & declared(Field).keys() - _chosen(module).keys()
        module = modified(module, {name: getattr(old, name) for name in kept})
    kind = changes.pop(f"{section}.kind", kind_of(module))
    if isinstance(kind, str) and kind == kind_of(module):
        return module
    return modified(_named_kind(section, kind), _chosen(module))


def _believed_kind(
    experiment: "Experiment", truth: Field, changes: dict[str, Any]
) -> tuple[Field, bool]:
    belief, own_kind = experiment.filter.field, experiment.filter.own_kind
    module = _given_module("filter.field", changes)
    if module is not None:
        follows = declared(Field).keys() - _chosen(module).keys()
        belief, own_kind = modified(module, dict.fromkeys(follows)), True
    kind = type(belief)
    if "filter.field.kind" in changes:
        name = changes.pop("filter.field.kind")
        own_kind = name is not None
        if own_kind and not (isinstance(name, str) and name == kind_of(belief)):
            kind = _named_kind("filter.field", name)
    if not own_kind:
        kind = OrnsteinUhlenbeck if isinstance(truth, Waveform) else type(truth)
    if kind is not type(belief):
        belief = modified(unset(kind), {name: getattr(belief, name) for name in declared(belief)})
    return belief, own_kind


def _unknown(experiment: "Experiment", name: str) -> ValueError:
    known = [*catalogue(experiment), *(f"{section}.kind" for section in _BASES)]
    section = name if name in SECTIONS else name.rpartition(".")[0]
    if section not in SECTIONS:
        allowed = f"Names start with {', '.join(SECTIONS)}."
    else:
        kind = f" of kind {kind_of(part(experiment, section))!r}" if section in _BASES else ""
        leaves = [n.rpartition(".")[2] for n in known if n.rpartition(".")[0] == section]
        allowed = f"[{section}]{kind} has {', '.join(leaves)}."
    return ValueError(f"There is no setting {shown(name)}.{suggestion(name, known)} {allowed}")
