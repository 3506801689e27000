"""What a user's subclass of a part inherits.

A part's hidden methods are how the loop asks it questions. The base of each sort of part answers
them from the public equations, and a built-in kind answers many with closed forms of its own.
Those are wrong for a subclass that changes the equations.
"""

import dataclasses
import inspect
from typing import Any

# These describe the settings or the geometry, so they hold whatever the equations.
_STILL_TRUE = ("_follows_bias", "_list_warnings", "_list_noise_levels", "_check_equations")
_NO_EQUATIONS = ("check_settings", "kind")


def is_built_in(definition: object) -> bool:
    """Whether a class or a function is jaxmag's own."""
    return definition.__module__.startswith("jaxmag.")


def _is_hidden(name: str) -> bool:
    return name.startswith("_") and not name.startswith(("__", "_abc_"))


def adopt_subclass(kind: type, part: type) -> None:
    """Make sure that the loop runs the equations of this subclass of `part`."""
    ancestors = [ancestor for ancestor in kind.__mro__ if is_built_in(ancestor)]
    base = next((ancestor for ancestor in ancestors if part in ancestor.__bases__), part)
    hooks = {name for owner in (part, base) for name in vars(owner) if _is_hidden(name)}
    own = _own_names(kind, part)
    clashes = sorted((own & hooks).difference(_STILL_TRUE))
    if clashes:
        raise TypeError(
            f"{kind.__name__}.{clashes[0]} would replace what jaxmag itself uses of every "
            f"{base.__name__}. Give yours another name."
        )
    nearest = ancestors[0]
    rewritten = sorted(name for name in own if _is_equation(nearest, name))
    if nearest is base or not rewritten:
        return
    if not inspect.getattr_static(nearest, "_can_be_rewritten"):
        raise TypeError(
            f"{kind.__name__}.{rewritten[0]} would be ignored, since {nearest.__name__} has no "
            f"equations of its own to change. Subclass jaxmag.{base.__name__} instead."
        )
    kind._rewrites_built_in = True  # pyright: ignore[reportAttributeAccessIssue]
    for name in hooks.difference(_STILL_TRUE):
        general = inspect.getattr_static(base, name)
        if inspect.getattr_static(nearest, name) is not general:
            setattr(kind, name, general)


def _own_names(kind: type, part: type) -> set[str]:
    """What it defines, itself or through a plain class that it mixes in."""
    mixins = [
        ancestor
        for ancestor in kind.__mro__
        if not issubclass(ancestor, part) and ancestor not in part.__mro__
    ]
    return {name for owner in (kind, *mixins) for name in vars(owner)}


def _is_equation(kind: Any, name: str) -> bool:
    """Whether it is a method, a property or a constant of the class, as against a setting."""
    is_python = name.startswith(("__", "_abc_"))
    is_setting = name in {field.name for field in dataclasses.fields(kind)}
    return hasattr(kind, name) and not (is_python or is_setting or name in _NO_EQUATIONS)
