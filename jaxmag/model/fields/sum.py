"""A sum of independent fields."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx

from jaxmag.core.messages import quote, suggest
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import Rule
from jaxmag.core.settings import copy_with, declare
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Field
from .hooks import (
    LimitParameters,
    as_belief,
    as_truth,
    field_transition,
    field_warnings,
    independent_blocks,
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


class Absent(Field):
    """A term that is left out of a sum, as by a filter that does not know of it."""

    kind: ClassVar[str] = "none"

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


class Sum(Field):
    """Named terms, side by side in one state. `larmor` and `white_noise` belong to the whole."""

    kind: ClassVar[str] = "sum"

    signal: str | None = declare(
        None,
        Rule("a term's name, or a list of them", _join_names),
        "the terms that the error is taken against; unset: all",
        static=True,
    )
    _names: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    _fields: tuple[Field, ...] = eqx.field(default=(), kw_only=True)
    # Whether ω leaves out the terms that are not signal.
    _is_signal: bool = eqx.field(default=False, static=True, kw_only=True)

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

    def _is_counted(self, name: str) -> bool:
        return self.signal is None or name in self.signal.split(",")

    def _signal_terms(self) -> list[Field]:
        return [term for name, term in terms_of(self).items() if self._is_counted(name)]

    def _placed_terms(self) -> Iterator[tuple[Field, slice, bool]]:
        """Each term with a state, its place in the whole, and whether it adds to ω."""
        start = 0
        for name, term in terms_of(self).items():
            size = len(term.noise())
            adds_to_omega = not self._is_signal or self._is_counted(name)
            if size:
                yield term, slice(start, start + size), adds_to_omega
            start += size

    def initial(self) -> tuple[Vector, Vector]:
        means, stds = zip(*(term.initial() for term in self._fields), strict=True)
        return tuple(itertools.chain(*means)), tuple(itertools.chain(*stds))

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return tuple(f for term, own, _ in self._placed_terms() for f in term.drift(state[own], t))

    def noise(self) -> Vector:
        return tuple(q for term in self._fields for q in term.noise())

    def omega_of(self, state: Vector) -> Scalar:
        return algebra.total(
            term.omega_of(state[own]) for term, own, adds in self._placed_terms() if adds
        )

    @closed_form
    def transition(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        ends = []
        means = []
        for term, own, adds in self._placed_terms():
            end, mean = field_transition(term, state[own], t, span, kick[own], tilt[own])
            ends += end
            if adds:
                means.append(mean)
        return tuple(ends), algebra.total(means)

    @answers
    def omega_gradient(self, state: Vector) -> Vector:
        return tuple(
            slope if adds else 0.0
            for term, own, adds in self._placed_terms()
            for slope in omega_gradient(term, state[own])
        )

    @answers
    def signal_part(self) -> Field:
        whole = all(map(self._is_counted, self._names))
        return self if whole else copy_with(self, {"_is_signal": True})

    @answers
    def independent_blocks(self) -> list[Field]:
        return [block for term in self._fields for block in independent_blocks(term)]

    @answers
    def background_terms(self) -> list[Field]:
        return [term for name, term in terms_of(self).items() if not self._is_counted(name)]

    @answers
    def limit_parameters(self) -> LimitParameters | None:
        # Other terms can only add to the error, so the limit of a lone signal still holds.
        counted = self._signal_terms()
        return limit_parameters(counted[0]) if len(counted) == 1 else None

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
        if true_kinds != believed_kinds or self.signal != getattr(belief, "signal", None):
            return math.inf
        return math.prod(
            motion_mismatch(term, terms_of(belief)[name], claimed, duration)
            for name, term in terms_of(self).items()
            if term.noise()
        )

    @answers
    def check_terms(self, section: str) -> None:
        if not independent_blocks(self):
            raise ValueError(
                f'{section}.kind = "sum" needs terms. Add one under any name, as in '
                f'{section}.drift.kind = "flicker".'
            )
        signal_names = self.signal.split(",") if self.signal else []
        for name in signal_names:
            if name not in self._names:
                raise ValueError(
                    f"{section}.signal names {quote(name)}, but the terms are "
                    f"{', '.join(self._names)}.{suggest(name, self._names)}"
                )
        if not any(independent_blocks(term) for term in self._signal_terms()):
            raise ValueError(f'{section}.signal names only terms of the kind "none".')
