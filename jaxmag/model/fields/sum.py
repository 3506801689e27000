"""A sum of independent fields."""

import abc
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxmag.core.messages import quote, suggest
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import Rule
from jaxmag.core.settings import copy_with, declare, declared_fields
from jaxmag.model.axes import Components
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Field
from .hooks import (
    LimitParameters,
    as_belief,
    as_truth,
    field_transition,
    field_warnings,
    independent_blocks,
    is_vector_field,
    limit_parameters,
    motion_mismatch,
    omega_gradient,
    terms_of,
    with_terms,
)


def _join_names(value: Any) -> str:
    names = value.split(",") if isinstance(value, str) else list(value)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError
    return ",".join(dict.fromkeys(name.strip() for name in names))


class Stateless(Field):
    """A term that never changes."""

    kind: ClassVar[str] = ""

    @answers
    def is_term_only(self) -> bool:
        return True

    def initial(self) -> tuple[Vector, Vector]:
        return (), ()

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return ()

    def noise(self) -> Vector:
        return ()

    @answers
    def independent_blocks(self) -> list[Field]:
        return []


class Absent(Stateless):
    """A term or a component that is left out, as by a filter that does not know of it."""

    kind: ClassVar[str] = "none"

    @answers
    def static_field(self) -> Components:
        return {}

    @answers
    def unused_settings(self) -> tuple[str, ...]:
        return tuple(declared_fields(Field))


class Composite(Field):
    """Named, independent terms, side by side in one state."""

    kind: ClassVar[str] = ""

    _names: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    _fields: tuple[Field, ...] = eqx.field(default=(), kw_only=True)

    @answers
    def takes_terms(self) -> bool:
        return True

    @answers
    def can_be_rewritten(self) -> bool:
        return False

    @answers
    def terms_of(self) -> dict[str, Field]:
        return dict(zip(self._names or (), self._fields or (), strict=True))

    @answers
    def with_terms(self, terms: Mapping[str, Field]) -> Self:
        return copy_with(self, {"_names": tuple(terms), "_fields": tuple(terms.values())})

    def initial(self) -> tuple[Vector, Vector]:
        means, stds = zip(*(term.initial() for term in self._fields), strict=True)
        return tuple(itertools.chain(*means)), tuple(itertools.chain(*stds))

    def noise(self) -> Vector:
        return tuple(q for term in self._fields for q in term.noise())

    @answers
    def independent_blocks(self) -> list[Field]:
        return [block for term in self._fields for block in independent_blocks(term)]

    @answers
    def as_truth(self, gyromagnetic_ratio: Scalar, duration: float) -> Field:
        terms = {
            name: as_truth(term, gyromagnetic_ratio, duration)
            for name, term in terms_of(self).items()
        }
        return with_terms(self, terms)

    @answers
    def as_belief(self) -> Field:
        return with_terms(self, {name: as_belief(term) for name, term in terms_of(self).items()})

    @answers
    def field_warnings(self, duration: float) -> list[str]:
        return [note for term in self._fields for note in field_warnings(term, duration)]

    @answers
    def motion_mismatch(self, belief: Field, claimed: float, duration: float) -> float:
        true_kinds = {name: term.kind for name, term in terms_of(self).items()}
        believed_kinds = {name: term.kind for name, term in terms_of(belief).items()}
        same_signal = getattr(self, "signal", None) == getattr(belief, "signal", None)
        if true_kinds != believed_kinds or not same_signal:
            return math.inf
        return math.prod(
            motion_mismatch(term, terms_of(belief)[name], claimed, duration)
            for name, term in terms_of(self).items()
            if term.noise()
        )

    def _placed_terms(self) -> Iterator[tuple[str, Field, slice]]:
        """Each term with a state: its name, and its place in the whole."""
        start = 0
        for name, term in terms_of(self).items():
            size = len(term.noise())
            if size:
                yield name, term, slice(start, start + size)
            start += size

    @abc.abstractmethod
    def _combine(self, omegas: dict[str, Scalar]) -> Any:
        """The whole's ω, from that of each term."""

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return tuple(f for _, term, own in self._placed_terms() for f in term.drift(state[own], t))

    def omega_of(self, state: Vector) -> Any:
        placed = self._placed_terms()
        return self._combine({name: term.omega_of(state[own]) for name, term, own in placed})

    @closed_form
    def transition(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Any]:
        ends = []
        means = {}
        for name, term, own in self._placed_terms():
            end, means[name] = field_transition(term, state[own], t, span, kick[own], tilt[own])
            ends += end
        return tuple(ends), self._combine(means)


def check_scalar_term(section: str, term: Field) -> None:
    if is_vector_field(term):
        raise ValueError(f"{section} is one number, so it cannot be a {type(term).__name__}.")


class Sum(Composite):
    """Named terms that add up. `larmor` and `white_noise` belong to the whole."""

    kind: ClassVar[str] = "sum"

    signal: str | None = declare(
        None,
        Rule("a term's name, or a list of them", _join_names),
        "the terms that the error is taken against; unset: all",
        static=True,
    )
    # Whether ω leaves out the terms that are not signal.
    _is_signal: bool = eqx.field(default=False, static=True, kw_only=True)

    def _is_counted(self, name: str) -> bool:
        return self.signal is None or name in self.signal.split(",")

    def _signal_terms(self) -> list[Field]:
        return [term for name, term in terms_of(self).items() if self._is_counted(name)]

    def _adds_to_omega(self, name: str) -> bool:
        return not self._is_signal or self._is_counted(name)

    def _combine(self, omegas: dict[str, Scalar]) -> Scalar:
        return algebra.total(omega for name, omega in omegas.items() if self._adds_to_omega(name))

    @answers
    def omega_gradient(self, state: Vector) -> Vector:
        return tuple(
            slope if self._adds_to_omega(name) else 0.0
            for name, term, own in self._placed_terms()
            for slope in omega_gradient(term, state[own])
        )

    @answers
    def signal_part(self) -> Field:
        whole = all(map(self._is_counted, self._names))
        return self if whole else copy_with(self, {"_is_signal": True})

    @answers
    def background_terms(self) -> list[Field]:
        return [term for name, term in terms_of(self).items() if not self._is_counted(name)]

    @answers
    def limit_parameters(self) -> LimitParameters | None:
        # Other terms can only add to the error, so the limit of a lone signal still holds.
        counted = self._signal_terms()
        return limit_parameters(counted[0]) if len(counted) == 1 else None

    @answers
    def check_terms(self, section: str) -> None:
        if not independent_blocks(self):
            raise ValueError(
                f'{section}.kind = "sum" needs terms. Add one under any name, as in '
                f'{section}.drift.kind = "flicker".'
            )
        for name, term in terms_of(self).items():
            check_scalar_term(f"{section}.{name}", term)
        signal_names = self.signal.split(",") if self.signal else []
        for name in signal_names:
            if name not in self._names:
                raise ValueError(
                    f"{section}.signal names {quote(name)}, but the terms are "
                    f"{', '.join(self._names)}.{suggest(name, self._names)}"
                )
        if not any(independent_blocks(term) for term in self._signal_terms()):
            raise ValueError(f'{section}.signal names only terms of the kind "none".')
