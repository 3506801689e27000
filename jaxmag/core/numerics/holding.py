"""Values that a linearisation holds fixed, such as a Kalman filter's gains.

They depend on the estimate, but only reach it again through a product with the innovation, which is
of second order. So a step is traced twice: once to record them, and once under differentiation,
where they are replayed and their whole computation is skipped.
"""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

from jaxmag.core.context import set_within

_Value = TypeVar("_Value")
_hook: contextvars.ContextVar[Callable[[Callable[[], Any]], Any] | None] = contextvars.ContextVar(
    "hook", default=None
)


def hold(compute: Callable[[], _Value]) -> _Value:
    """`compute()`, or what it gave when it was recorded. Not for use inside `cond` or a loop."""
    hook = _hook.get()
    return compute() if hook is None else hook(compute)


def record(tape: list[Any]) -> contextlib.AbstractContextManager[None]:
    def keep(compute: Callable[[], _Value]) -> _Value:
        with set_within(_hook, None):
            tape.append(compute())
        return tape[-1]

    return set_within(_hook, keep)


def replay(tape: list[Any]) -> contextlib.AbstractContextManager[None]:
    values = iter(tape)
    return set_within(_hook, lambda _: next(values))
