"""The caller's JAX context: its options, its devices and its precision.

JAX keeps what a `with` block sets for that thread alone, so threads and workers are handed it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from .messages import warn
from .tracing import is_traced

Device: TypeAlias = Any  # JAX's class comes from an extension module without types
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Every option that JAX lets a `with` block set, by its name in `jax.config`.
_OPTIONS: dict[str, Callable[[Any], Any]] = {
    option.name: option for option in vars(jax).values() if isinstance(option, type(jax.enable_x64))
} | {"jax_disable_jit": jax.disable_jit}


def capture_options() -> dict[str, object]:
    """The options that hold in this thread."""
    return {name: value for name, value in jax.config.values.items() if name in _OPTIONS}


@contextlib.contextmanager
def apply_options(options: Mapping[str, object]) -> Iterator[None]:
    """Take on the options of another thread or process."""
    with contextlib.ExitStack() as stack:
        for name, own in capture_options().items():
            if options.get(name, own) != own:
                stack.enter_context(_OPTIONS[name](options[name]))
        yield


class ContextPool(ThreadPoolExecutor):
    """A pool whose tasks run under the JAX options of the thread that submits them."""

    def submit(
        self,
        function: Callable[_Arguments, _Result],
        /,
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> Future[_Result]:
        return super().submit(apply_options(capture_options())(function), *args, **kwargs)


def local_devices() -> list[Device]:
    """The local devices, or those that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def is_accelerator(device: Device | None = None) -> bool:
    """Whether this device, or else the default one, is no CPU."""
    return (device or local_devices()[0]).platform != "cpu"


def is_debugged() -> bool:
    """Whether the user wants JAX to watch each operation, which compiled code would get round."""
    return any(jax.config.values[name] for name in ("jax_disable_jit", "jax_debug_nans"))


def resolve_precision(wanted: str = "double") -> str:
    """The precision that JAX gives when this one is asked for."""
    return wanted if jax.enable_x64.value else "single"


def compute_in_double(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Turn on 64-bit floats during each call, for work that single precision cannot do."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if is_traced((args, jnp.add(0, 0))):  # the sum shows a jit that the arguments do not
            warn(
                f"{function.__name__} needs double precision, but is traced with JAX's 64-bit "
                "floats off. Unset JAX_ENABLE_X64, or trace it inside jax.enable_x64(True)."
            )
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return call


def count_cores() -> int:
    """The cores that this process may use, which under a scheduler are fewer than the machine's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextlib.contextmanager
def set_within(variable: ContextVar[_Result], value: _Result) -> Iterator[None]:
    """The variable has this value inside a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
