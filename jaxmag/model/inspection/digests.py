"""Digests of what users' parts compute, so that an edited model never meets old code or results."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.digests import ProgramDigest, digest_derivatives, digest_numbers, digest_program
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.ownership import is_built_in
from jaxmag.core.settings import copy_with, unless
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.parts.base import Part
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.base import has_ensemble_setting

from .equations import call_closed_forms, call_equations, count_arguments, stated_rate

_Part = TypeVar("_Part")
_Call: TypeAlias = Callable[[Part, Vector, Scalar], PyTree]
_LATER_SETTINGS = ("depolarisation", "light_shift")
_TRIAL_POINTS = 64  # at which a part that calls back into Python is evaluated


class Traced(eqx.Module, Generic[_Part]):
    """A part as an argument of compiled code, which is compiled again when the part is edited."""

    part: _Part
    code: str = eqx.field(static=True)

    @property
    def key(self) -> Hashable:
        """It stands for the part with its settings, in a `Memo`."""
        return jax.tree.structure(self), digest_numbers(self.part)


def digest_code(*parts: Part) -> str:
    """A digest of the users' parts among these, apart from their settings; "" if there is none.

    As a static part of what is compiled, it makes an edited model compile again.
    """
    words = []
    for part in map(_without_idle_settings, parts):
        for call in _calls(part):
            code = _digest_call(call, part)
            words += [code.digest, _digest_rules(call, part, code)]
    return "".join(words)


def digest_part(part: Part, duration: float, *, rules: bool = True) -> str:
    """A digest of a user's part with its settings, which holds from one process to the next.

    `rules` takes in any derivatives that it defines for itself, as with `jax.custom_jvp`.
    """
    words = []
    part = _without_idle_settings(part)
    for call in _calls(part):
        code = _digest_call(call, part)
        # What Python does in a callback shows only in the values that it returns.
        values = _sample_values(call, part, duration) if code.calls_back else []
        words += [code.digest, digest_numbers((part, values))]
        if rules:
            words.append(_digest_rules(call, part, code))
    if "rate" in own_closed_forms(part):  # it decides the step, and so the noise
        words.append(digest_numbers(np.asarray(stated_rate(part, duration), float)))
    return "".join(words)


def _without_idle_settings(part: _Part) -> _Part:
    """Later releases gave the built-in atoms more numbers. At 0 they must not rename a checkpoint.

    An integer is part of a traced program and no argument of it, so it leaves no trace if unused.
    """
    if is_built_in(part):
        return part
    if isinstance(part, Estimator):
        return copy_with(part, {"sensor": _with_integer_zeros(part.sensor)})
    return _with_integer_zeros(part)


def _with_integer_zeros(part: _Part) -> _Part:
    names = [name for name in _LATER_SETTINGS if has_ensemble_setting(part, name)]
    return copy_with(part, {name: 0 for name in names if unless(getattr(part, name), 0) is None})


def _calls(part: Part) -> list[_Call]:
    """The functions through which a user's code enters the loop."""
    if is_built_in(part):
        return []
    if set(own_closed_forms(part)) <= {"rate", "period"}:
        return [call_equations]
    return [call_equations, call_closed_forms]


def _zeros(part: Part) -> Vector:
    return (0.0,) * count_arguments(part)


def _digest_call(call: _Call, part: Part) -> ProgramDigest:
    return digest_program(call, part, _zeros(part), 0.0)


def _digest_rules(call: _Call, part: Part, code: ProgramDigest) -> str:
    """Its own derivatives: in its settings, and in its state."""
    if not code.has_rules:
        return ""
    return "".join(
        digest_derivatives(call, part, _zeros(part), 0.0, along=along) for along in (0, 1)
    )


def _sample_values(call: _Call, part: Part, duration: float) -> PyTree:
    points = np.random.default_rng(0).normal(size=(_TRIAL_POINTS, count_arguments(part)))
    times = jnp.linspace(0, duration, _TRIAL_POINTS)
    return jax.lax.map(lambda row: call(part, tuple(row[0]), row[1]), (jnp.asarray(points), times))
