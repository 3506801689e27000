"""Values that a linearisation holds fixed, such as a Kalman filter's gains.

They depend on the estimate, but only reach it again through a product with the innovation, which is
of second order. So a step is traced twice: once to record them, and once under differentiation,
where they are replayed and their whole computation is skipped.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

_Value = TypeVar("_Value")
_hook: contextvars.ContextVar[Callable[[Callable[[], Any]], Any] | None] = contextvars.ContextVar(
    "hook", default=None
)


def hold(compute: Callable[[], _Value]) -> _Value:
    """`compute()`, or what it gave when it was recorded. Not for use inside `cond` or a loop."""
    hook = _hook.get()
    return compute() if hook is None else hook(compute)


@contextlib.contextmanager
def _use(hook: Callable[[Callable[[], Any]], Any] | None) -> Iterator[None]:
    token = _hook.set(hook)
    try:
        yield
    finally:
        _hook.reset(token)


def record(tape: list[Any]) -> contextlib.AbstractContextManager[None]:
    def keep(compute: Callable[[], _Value]) -> _Value:
        with _use(None):
            tape.append(compute())
        return tape[-1]

    return _use(keep)


def replay(tape: list[Any]) -> contextlib.AbstractContextManager[None]:
    values = iter(tape)
    return _use(lambda _: next(values))
