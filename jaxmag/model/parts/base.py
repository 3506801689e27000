"""What sensors, fields, estimators and controllers have in common."""

from typing import ClassVar, TypeVar

import equinox as eqx

from .hooks import built_in_ancestor, changed_equations, closed_form_hook, lasting_hook


class Part(eqx.Module):
    """A part of an experiment. Its attributes are its settings.

    `kind` is its name in files and settings; by default that of its class.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "kind" not in vars(cls):
            cls.kind = cls.__name__
        _refuse_idle_equations(cls)

    def check_settings(self) -> None:
        """Check that the settings fit together. It runs at each `replace`, and by default passes.

        Raises:
            ValueError: Raise one yourself, with a message that says what to change.
        """


_Base = TypeVar("_Base", bound=type[Part])
_bases: set[type] = {Part}


def base_class(kind: _Base) -> _Base:
    """Mark a class that has no equations of its own, and from which users' parts derive."""
    _bases.add(kind)
    return kind


@lasting_hook
def unused_settings(part: Part) -> tuple[str, ...]:
    """Those that it inherits, and that mean nothing for its kind."""
    return ()


@closed_form_hook
def part_period(part: Part) -> float | None:
    """The time (s) after which equations that depend on the time repeat."""
    return None


@lasting_hook
def can_be_rewritten(part: Part) -> bool:
    """Whether a subclass with other equations would run them."""
    return True


@lasting_hook
def check_subclass(part: Part) -> None:
    """Refuse a user's subclass that changes more than this kind's equations can express."""


def rewrites_built_in(part: Part) -> bool:
    """Whether it derives from a built-in kind, and changes that kind's equations."""
    ancestor = built_in_ancestor(type(part))
    is_base = ancestor in _bases or Part in ancestor.__bases__
    return not is_base and bool(changed_equations(type(part), ancestor))


def _refuse_idle_equations(kind: type) -> None:
    ancestor = built_in_ancestor(kind)
    if can_be_rewritten(ancestor):
        return
    changed = changed_equations(kind, ancestor)
    if changed:
        base = next(each for each in ancestor.__mro__ if Part in each.__bases__)
        raise TypeError(
            f"{kind.__name__}.{changed[0]} would be ignored, since {ancestor.__name__} has no "
            f"equations of its own to change. Subclass jaxmag.{base.__name__} instead."
        )
