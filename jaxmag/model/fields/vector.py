"""A field with independent components."""

from collections.abc import Mapping
from typing import ClassVar, Self

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.settings import declared_fields
from jaxmag.model.axes import AXES, Components, as_triple
from jaxmag.model.parts.hooks import answers

from .base import Field
from .hooks import check_terms, omega_gradient, signal_part, static_field, terms_of, with_terms
from .sum import Composite, Stateless, check_scalar_term


class Constant(Stateless):
    """A component that stays at its `larmor`."""

    kind: ClassVar[str] = "constant"


class IndependentComponents(Composite):
    """Each component may have a scalar field, with its own `larmor` and `white_noise`."""

    kind: ClassVar[str] = "vector"

    def _combine(self, omegas: dict[str, Scalar]) -> Vector:
        """x, y and z as any vector field has them, and then the gradients and the rotations."""
        return (*as_triple(omegas), *(omegas[name] for name in omegas if name not in AXES))

    def _present(self) -> dict[str, Field]:
        return {axis: term for axis, term in terms_of(self).items() if static_field(term)}

    @answers
    def with_terms(self, terms: Mapping[str, Field]) -> Self:
        """In alphabetical order, so that a seed does not depend on the order of a file."""
        return super().with_terms(dict(sorted(terms.items())))

    @answers
    def unused_settings(self) -> tuple[str, ...]:
        return tuple(declared_fields(Field))

    @answers
    def is_vector_field(self) -> bool:
        return True

    @answers
    def components_of(self) -> tuple[str, ...]:
        return tuple(axis for axis, _, _ in self._placed_terms())

    @answers
    def static_field(self) -> Components:
        return {axis: term.larmor for axis, term in self._present().items()}

    @answers
    def white_noises(self) -> Components:
        return {axis: term.white_noise for axis, term in self._present().items()}

    @answers
    def omega_gradients(self, state: Vector) -> dict[str, Vector]:
        return {
            axis: (0.0,) * own.start
            + omega_gradient(term, state[own])
            + (0.0,) * len(state[own.stop :])
            for axis, term, own in self._placed_terms()
        }

    @answers
    def signal_part(self) -> Field:
        terms = terms_of(self)
        signals = {axis: signal_part(term) for axis, term in terms.items()}
        is_all_signal = all(signals[axis] is term for axis, term in terms.items())
        return self if is_all_signal else with_terms(self, signals)

    @answers
    def check_terms(self, section: str) -> None:
        if not terms_of(self):
            raise ValueError(
                f'{section}.kind = "vector" needs components, such as {section}.z.kind = "ou".'
            )
        for axis, term in terms_of(self).items():
            check_scalar_term(f"{section}.{axis}", term)
            check_terms(term, f"{section}.{axis}")
