"""Kinds: the names by which files and settings choose a part."""

from collections.abc import Iterator

from jaxmag.core.messages import quote, suggest
from jaxmag.core.ownership import is_built_in
from jaxmag.model.controllers.base import Controller
from jaxmag.model.controllers.lqr import LQR
from jaxmag.model.controllers.none import NoControl
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.estimators.ekf import EKF
from jaxmag.model.estimators.lock_in import LockIn
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.flicker import Flicker
from jaxmag.model.fields.hooks import has_equations, is_term_only, is_vector_field, takes_terms
from jaxmag.model.fields.oscillator import Oscillator
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.fields.sum import Absent, Sum
from jaxmag.model.fields.van_der_pol import VanDerPol
from jaxmag.model.fields.vector import Constant, IndependentComponents
from jaxmag.model.fields.waveform import Waveform
from jaxmag.model.parts.base import Part
from jaxmag.model.sensors.alignment import Alignment
from jaxmag.model.sensors.alkali import Alkali
from jaxmag.model.sensors.base import Ensemble, Sensor, has_ensemble_setting
from jaxmag.model.sensors.comagnetometer import Comagnetometer
from jaxmag.model.sensors.orientation import Orientation

from .layout import is_sensor_of_a_cell

FIELD_SECTIONS = ("field", "filter.field")
_BASES: dict[str, type[Part]] = {
    "sensor": Sensor,
    "field": Field,
    "filter": Estimator,
    "filter.field": Field,
    "filter.sensor": Sensor,
    "control": Controller,
}
BUILT_IN: tuple[type[Part], ...] = (
    Orientation,
    Alignment,
    Alkali,
    Comagnetometer,
    OrnsteinUhlenbeck,
    VanDerPol,
    Oscillator,
    Flicker,
    Waveform,
    Sum,
    IndependentComponents,
    Constant,
    Absent,
    EKF,
    LockIn,
    LQR,
    NoControl,
)


# These came after users could name kinds. A class that already has such a name keeps it.
_YIELDING = (Constant.kind, IndependentComponents.kind, Comagnetometer.kind)


def is_term(section: str) -> bool:
    """Whether it is a term of a sum, or a component of a vector."""
    return section.startswith(tuple(f"{whole}." for whole in FIELD_SECTIONS))


def section_base(section: str) -> type[Part] | None:
    """The class that a section's part derives from, if it holds a part."""
    if is_sensor_of_a_cell(section):  # a belief about it has no kind of its own
        return None if section.startswith("filter.") else Sensor
    return Field if is_term(section) else _BASES.get(section)


def common_base(base: type, *parts: object) -> type:
    """The class whose settings these parts all have, if they derive from `base`."""
    if {type(part) for part in parts} == {Alkali, Comagnetometer}:
        return Alkali
    have_axes = all(
        has_ensemble_setting(part, name)
        for part in parts
        for name in ("probes", "depolarisation", "light_shift")
    )
    return Ensemble if have_axes else base


def _descendants(base: type[Part]) -> Iterator[type[Part]]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def is_component(whole: Field | None) -> bool:
    """Whether a term of this whole is a component of a vector."""
    return whole is not None and is_vector_field(whole)


def built_in_kinds(section: str, whole: Field | None = None) -> dict[str, type[Part]]:
    """The built-in kinds that a section may hold, by name. A term's depend on its `whole`."""
    base = section_base(section)
    if base is None:
        return {}
    kinds = [kind for kind in BUILT_IN if issubclass(kind, base)]
    if section.startswith("filter."):  # a filter needs equations
        kinds = [kind for kind in kinds if has_equations(kind)]
    if is_component(whole):
        kinds = [kind for kind in kinds if not is_vector_field(kind)]
    elif is_term(section):  # sums do not nest, and their static part belongs to the whole
        kinds = [kind for kind in kinds if not takes_terms(kind) and kind is not Constant]
    else:
        kinds = [kind for kind in kinds if not is_term_only(kind)]
    return {kind.kind: kind for kind in kinds}


def kind_named(section: str, name: object, whole: Field | None = None) -> type[Part]:
    """A built-in kind, or the latest of a user's classes with this `kind` or this name."""
    base = section_base(section)
    assert base is not None
    own = [kind for kind in _descendants(base) if not is_built_in(kind)]
    built_in = built_in_kinds(section, whole)
    by_class_name = {kind.__name__: kind for kind in own}
    by_kind = {kind.kind: kind for kind in own if isinstance(kind.kind, str)}
    # The built-in kinds come first in the message, and also win over a user's of the same name.
    winners = {word: kind for word, kind in built_in.items() if word not in _YIELDING}
    known = built_in | by_class_name | by_kind | winners
    if isinstance(name, str) and name in known:
        return known[name]
    hint = suggest(name, known) if isinstance(name, str) else ""
    raise ValueError(
        f"{section}.kind = {quote(name)} is not allowed: it must be one of "
        f"{', '.join(map(repr, known))}, or the kind of a {base.__name__} "
        f"subclass that the program has defined.{hint}"
    )


def check_kind(section: str, part: Part) -> None:
    """A user's kind must lead back to that user's class when a saved file is opened."""
    if is_built_in(part):
        return
    taken = built_in_kinds(section).keys() - set(_YIELDING)
    if not isinstance(part.kind, str) or part.kind in ("", *taken):
        raise ValueError(
            f"{type(part).__name__}.kind = {quote(part.kind)} is not allowed: it must be a word "
            "that no built-in kind has."
        )
