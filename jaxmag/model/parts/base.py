"""What sensors, fields, estimators and controllers have in common."""

import inspect
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.digests import ProgramDigest, digest_derivatives, digest_numbers, digest_program
from jaxmag.core.numerics.algebra import Scalar, Vector

from .subclassing import adopt_subclass, is_built_in

_Part = TypeVar("_Part")
_TRIAL_POINTS = 64


class Part(eqx.Module):
    """A part of an experiment. Its attributes are its settings.

    `kind` is its name in files and settings; by default that of its class.
    """

    kind: ClassVar[str]
    _is_built_in: ClassVar[bool]
    _takes_terms: ClassVar[bool] = False
    _can_be_rewritten: ClassVar[bool] = True  # by a subclass with other equations
    _rewrites_built_in: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if not is_built_in(cls):
            adopt_subclass(cls, Part)
        cls._is_built_in = is_built_in(cls)
        if "kind" not in vars(cls):
            cls.kind = cls.__name__

    @property
    def _summed_parts(self) -> dict[str, Any]:
        """The parts that it is the sum of, by name. Each has a section under its own."""
        return {}

    def _with_terms(self, terms: Mapping[str, Any]) -> Self:
        return self

    def check_settings(self) -> None:
        """Check that the settings fit together. It runs at each `replace`, and by default passes.

        Raises:
            ValueError: Raise one yourself, with a message that says what to change.
        """

    def _check_equations(self) -> None:
        """Catch the slips in a user's methods before they surface inside the loop."""

    def _count_arguments(self) -> int:
        """How many numbers `_call_equations` takes."""
        return 0

    def _call_equations(self, values: Vector, t: Scalar) -> PyTree:
        """Call every method that the loop calls."""

    def _overrides(self, name: str, base: type) -> bool:
        """Whether this kind has a method of its own in place of the base's."""
        own = inspect.getattr_static(self, name)
        return callable(own) and own is not inspect.getattr_static(base, name)

    def _require_shape(self, method: str, values: object, *shapes: tuple[int, ...]) -> None:
        """Refuse what a method gave, unless it is an array or nested scalars of such a shape."""
        try:
            shape = jax.eval_shape(lambda given: jnp.asarray(given, float), values).shape
        except (TypeError, ValueError):
            shape = None
        if shape not in shapes:
            wanted = (
                f"one scalar for each of the state's {shapes[0][-1]} components"
                if shapes[0]
                else "one scalar"
            )
            matrix = ", or a square matrix of that size" * (len(shapes) > 1)
            raise ValueError(f"{type(self).__name__}.{method}() must give {wanted}{matrix}.")


def digest_code(*parts: Part) -> str:
    """A digest of the users' parts among these, apart from their settings; "" if there is none.

    As a static part of what is compiled, it makes an edited model compile again.
    """
    own = [(part, _digest_equations(part)) for part in parts if not part._is_built_in]
    return "".join(code.digest + _digest_rules(part, code) for part, code in own)


def digest_part(part: Part, duration: float, *, rules: bool = True) -> str:
    """A digest of a part with its settings, which holds from one process to the next.

    `rules` takes in any derivatives that it defines for itself, as with `jax.custom_jvp`.
    """
    code = _digest_equations(part)
    trials = []
    if code.calls_back:  # what Python does in a callback shows only in the values that it returns
        points = np.random.default_rng(0).normal(size=(_TRIAL_POINTS, part._count_arguments()))
        rows = (jnp.asarray(points), jnp.linspace(0, duration, _TRIAL_POINTS))
        trials = jax.lax.map(lambda row: part._call_equations(tuple(row[0]), row[1]), rows)
    return code.digest + digest_numbers((part, trials)) + _digest_rules(part, code) * rules


def _trial_call(part: Part) -> tuple[Any, ...]:
    return type(part)._call_equations, part, (0.0,) * part._count_arguments(), 0.0


def _digest_equations(part: Part) -> ProgramDigest:
    return digest_program(*_trial_call(part))


def _digest_rules(part: Part, code: ProgramDigest) -> str:
    """Its own derivatives: in its settings, and in its state."""
    if not code.has_rules:
        return ""
    return "".join(digest_derivatives(*_trial_call(part), along=along) for along in (0, 1))


class Traced(eqx.Module, Generic[_Part]):
    """A part as an argument of compiled code, which is compiled again when the part is edited."""

    part: _Part
    code: str = eqx.field(static=True)

    @property
    def key(self) -> Hashable:
        """It stands for the part with its settings, in a `Memo`."""
        return jax.tree.structure(self), digest_numbers(self.part)


def holds_users_part(tree: PyTree) -> bool:
    """Whether a part of a user's lies anywhere in a tree, even inside a built-in one."""
    found = []

    def visit(node: object) -> bool:
        found.append(isinstance(node, Part) and not node._is_built_in)
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return any(found)
