"""Hooks: the questions that jaxmag asks of a part, so that the loop need not know its kind.

A hook is a function whose body answers for any part, from its equations alone. A kind gives a
better answer with a marked method of the hook's name. Only marked methods count, so a user's other
names can never collide with ours.

A marked method belongs to the equations that it was written for. A subclass that changes those
gets the general answer again.
"""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

import jax.numpy as jnp

from jaxmag.core.messages import quote
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.ownership import is_built_in
from jaxmag.core.settings import declared_fields

_Method = TypeVar("_Method", bound=Callable[..., Any])
_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")

CLOSED_FORMS = ("flow", "transition", "rate", "period")
_STAND_IN_SPAN = 1e-9  # s
_MARK = "answers_jaxmag_hook"
_NO_EQUATIONS = ("check_settings", "kind")


def answers(method: _Method) -> _Method:
    """Mark a method of a built-in kind as its answer to the hook of the same name."""
    setattr(method, _MARK, True)
    return method


def closed_form(method: _Method) -> _Method:
    """Mark a method of your own part as a closed form, to run in place of the numerics.

    It is never needed, but it makes a stiff or a fast model quicker and more exact. The method's
    name says what it gives:

    | Part | Closed forms |
    |---|---|
    | `Sensor` | `flow(state, angle, t, span)`, `transition(state, angle, interval)`, `rate()` |
    | `Field` | `transition(state, t, span, kick, tilt)`, `rate(duration)` |
    | `Estimator` | `rate()` |
    | `Controller` | `rate(response)` |
    | any, if its equations depend on the time and repeat | `period()` |

    `replace` holds a flow or a transition against the part's equations. A subclass that changes
    the equations loses the closed forms that it would inherit.

    Args:
        method: The method, in the body of the class.

    Returns:
        The same method.

    Examples:
        A tone whose frequency is known needs no trials to find its step:

        >>> class Tone(jm.Field):
        ...     frequency: float = 1e7
        ...
        ...     def initial(self):
        ...         return (1.0, 0.0), (0.0, 0.0)
        ...
        ...     def drift(self, state, t):
        ...         return self.frequency * state[1], -self.frequency * state[0]
        ...
        ...     def noise(self):
        ...         return 0.0, 0.0
        ...
        ...     @jm.closed_form
        ...     def rate(self, duration):
        ...         return 5 * self.frequency
        >>> run = {"duration": 1e-5, "points": 1}
        >>> tone = jm.preset("ou").replace({"field": Tone(), "filter.field.kind": "ou", "run": run})
        >>> print(f"{jm.time_grid(tone).dt:.2g} s")
        2e-08 s
    """
    name = getattr(method, "__name__", method)
    if not inspect.isfunction(cast(object, method)) or name not in CLOSED_FORMS:
        raise ValueError(
            f"{quote(name)} cannot be a closed form: that must be a plain method called "
            f"{', '.join(CLOSED_FORMS[:-1])} or {CLOSED_FORMS[-1]}."
        )
    return answers(method)


class Hook(Generic[_Arguments, _Answer]):
    """Call it with a part. One that needs no settings also takes a class."""

    def __init__(
        self,
        default: Callable[Concatenate[Any, _Arguments], _Answer],
        name: str,
        *,
        lasting: bool = False,
    ) -> None:
        self.default = default
        self.name = name
        self.lasting = lasting

    def __call__(self, part: Any, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Answer:
        method = marked_method(part, self.name, lasting=self.lasting) or self.default
        return method(part, *args, **kwargs)

    def is_answered_by(self, part: object) -> bool:
        return marked_method(part, self.name, lasting=self.lasting) is not None


def hook(default: Callable[Concatenate[Any, _Arguments], _Answer]) -> Hook[_Arguments, _Answer]:
    """Declare a hook by its general answer."""
    return Hook(default, default.__name__)


def lasting_hook(
    default: Callable[Concatenate[Any, _Arguments], _Answer],
) -> Hook[_Arguments, _Answer]:
    """A hook about the settings or the geometry, whose answer holds whatever the equations."""
    return Hook(default, default.__name__, lasting=True)


def closed_form_hook(
    default: Callable[Concatenate[Any, _Arguments], _Answer],
) -> Hook[_Arguments, _Answer]:
    """A hook that users may answer too. For `field_rate`, they write a method called `rate`."""
    return Hook(default, default.__name__.partition("_")[2])


def overrides(part: object, name: str, base: type) -> bool:
    """Whether a part has a public method of its own in place of the base's."""
    own = inspect.getattr_static(part, name)
    return callable(own) and own is not inspect.getattr_static(base, name)


def marked_method(part: object, name: str, *, lasting: bool = False) -> Callable[..., Any] | None:
    """The part's answer to the hook of this name, if it has one that holds for its equations."""
    kind = part if isinstance(part, type) else type(part)
    for owner in kind.__mro__:
        method = vars(owner).get(name)
        if _is_marked(method):
            return method if lasting or not changed_equations(kind, owner) else None
    return None


def own_closed_forms(part: object) -> list[str]:
    """The names of the closed forms that a user has written for this part."""
    methods = {name: marked_method(part, name) for name in CLOSED_FORMS}
    return [name for name, method in methods.items() if method and not is_built_in(method)]


def safe_span(span: Scalar) -> Scalar:
    """A span that a user's closed form may divide by. What it gives for none must be discarded."""
    return jnp.where(span == 0, _STAND_IN_SPAN, span).astype(jnp.result_type(span))


def built_in_ancestor(kind: type) -> type:
    return next(ancestor for ancestor in kind.__mro__ if is_built_in(ancestor))


def changed_equations(kind: type, ancestor: type) -> list[str]:
    """The ancestor's methods, properties and constants that users' classes below it replace."""
    below = kind.__mro__[: kind.__mro__.index(ancestor)]
    defined = {name for owner in below if not is_built_in(owner) for name in vars(owner)}
    return sorted(name for name in defined if _is_equation(ancestor, name))


def _is_marked(attribute: object) -> bool:
    return getattr(attribute, _MARK, False) is True


def _is_equation(kind: type, name: str) -> bool:
    if not hasattr(kind, name) or name in _NO_EQUATIONS:
        return False
    is_pythons = name.startswith(("__", "_abc_"))
    is_setting = name in getattr(kind, "__dataclass_fields__", ()) and name in declared_fields(kind)
    return not (is_pythons or is_setting or _is_marked(getattr(kind, name)))
