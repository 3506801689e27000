"""A sensor's scales and the step that it needs, measured on its equations."""

import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.compile.xla import compile_cached
from jaxmag.core.digests import is_number
from jaxmag.core.memo import Memo
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Index, Scalar, Vector
from jaxmag.core.numerics.programs import condensed
from jaxmag.model.axes import AXES, Components, along, as_triple, scaled
from jaxmag.model.fields.base import Field
from jaxmag.model.inspection.digests import Traced, digest_code
from jaxmag.model.sensors.atoms.diffusion import (
    diffusion_of,
    precession_generator,
    pump_mean,
    response_of,
    transition_of,
)
from jaxmag.model.sensors.base import Sensor, probes_of, reset_rate
from jaxmag.model.sensors.hooks import known_scales, sensor_rate
from jaxmag.model.sensors.models import Interval, Scales
from jaxmag.model.sensors.vector import as_felt, felt_axes, has_three_axes, signal_of

_FEWEST_SPANS = 1024  # so that a slow path is still sampled densely
_MOST_SPANS = 2**16  # of a longer run, the path covers the start
_SPANS_IN_A_RADIAN = 3  # so that the path's peaks are not missed

_known: Memo[Scales] = Memo()


def sensor_scales(sensor: Sensor, larmor: float, carrier: Components, duration: float) -> Scales:
    """The scales of a running sensor, in a constant field of `carrier`."""
    stated = sensor_rate(sensor)
    rate = None if stated is None else float(stated)
    scales = known_scales(sensor, larmor)
    if scales is None:
        traced = Traced(sensor, digest_code(sensor))
        key = (traced.key, rate, as_triple(carrier), duration)
        scales = _known.get(key, lambda: _measure(traced, rate, carrier, duration))
    return scales._replace(floor=max(scales.floor, rate or 0.0))


def _measure(
    traced: Traced[Sensor], stated_rate: float | None, carrier: Components, duration: float
) -> Scales:
    """The response, the diffusion and the signal are the largest along the path without noise."""
    sensor = traced.part
    matrices = np.asarray(_linearise(traced), float)
    _require_finite(sensor, matrices)
    at_rest, *per_radian = np.linalg.eigvals(matrices)
    harmonic = float(np.abs(per_radian).max())
    if stated_rate is None:
        decay = float(np.abs(at_rest.real).max())
        oscillation = float(np.abs(at_rest.imag).max())
    else:  # whatever is faster than that, its closed forms solve
        decay = oscillation = 0.0
    decay += float(reset_rate(sensor))
    rate = decay + oscillation + harmonic * math.hypot(*carrier.values()) + (stated_rate or 0.0)
    span = duration / max(_FEWEST_SPANS, _SPANS_IN_A_RADIAN * rate * duration)
    count = min(round(duration / span), _MOST_SPANS)
    peaks = _peaks_along_path(
        traced, _as_arrays(sensor, carrier), jnp.asarray(span, float), jnp.asarray(count, int)
    )
    response, diffusion, signal = map(float, peaks)
    _require_finite(sensor, response + diffusion)
    return Scales(
        response=lambda age: response,
        diffusion=lambda age: diffusion,
        decay=decay,
        oscillation=oscillation,
        harmonic=harmonic,
        resting_signal=signal,
    )


def _require_finite(sensor: Sensor, values: np.ndarray | float) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The sensor {type(sensor).__name__} turns non-finite even without noise. Check its "
            "drift and its pumped state."
        )


@partial(compile_cached, optimise=False)
def _linearise(model: Traced[Sensor]) -> Float[Array, "matrices n n"]:
    """The drift's Jacobian at zero field, and its change per unit of ω along each axis."""
    sensor = model.part
    zero = jnp.zeros(())

    def at_rest(state: Array) -> Array:
        return jnp.asarray(
            condensed(sensor.drift, tuple(state), as_felt(sensor, {}, zero), zero), float
        )

    def per_radian(axis: str, state: Array) -> Array:
        return jnp.asarray(precession_generator(sensor, tuple(state), zero, axis), float)

    pumped = jnp.asarray(pump_mean(sensor))
    functions = (at_rest, *(partial(per_radian, axis) for axis in felt_axes(sensor)))
    return jnp.stack([jax.jacfwd(function)(pumped) for function in functions])


@compile_cached
def _peaks_along_path(
    model: Traced[Sensor], carrier: Components, span: Scalar, count: Index
) -> Vector:
    sensor = model.part

    def advance(index: Index, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        state, peaks = carry
        t = index * span
        channels = AXES if has_three_axes(sensor) else ("y",)
        values = (
            [response_of(sensor, state, t, c, axis) for c in channels for axis in carrier],
            [diffusion_of(sensor, state, t, channel) for channel in channels],
            [signal_of(sensor, state, t, channel) for channel in channels],
        )
        sizes = (jnp.abs(jnp.asarray(each, float)).max() for each in values)
        moved = transition_of(sensor, state, (scaled(carrier, span),), Interval(t, span)).mean
        return moved, tuple(map(jnp.maximum, peaks, sizes))

    no_peaks = (jnp.zeros(()),) * 3
    _, peaks = jax.lax.fori_loop(0, count, advance, (pump_mean(sensor), no_peaks))
    return peaks


class _NoiselessAtoms(Field):
    """A sensor's mean motion and its signal's integral, in the form that `find_span` tries."""

    kind: ClassVar[str] = ""

    sensor: Sensor = eqx.field(kw_only=True)
    carrier: Components = eqx.field(kw_only=True)

    def initial(self) -> tuple[Vector, Vector]:
        mean = (*pump_mean(self.sensor), 0.0)
        return mean, (0.0,) * len(mean)

    def drift(self, state: Vector, t: Scalar) -> Vector:
        spin = state[:-1]
        signal = signal_of(self.sensor, spin, t, probes_of(self.sensor)[0])
        return (*self.sensor.drift(spin, as_felt(self.sensor, self.carrier, spin[0]), t), signal)

    def noise(self) -> Vector:
        return self.initial()[1]

    def omega_of(self, state: Vector) -> Scalar:
        """A mix of the components with unequal weights, so that their errors do not cancel."""
        return algebra.total(x / (i + 1) ** 0.5 for i, x in enumerate(state[:-1]))


def _as_arrays(sensor: Sensor, carrier: Components) -> dict[str, Any]:
    """Along every axis that the sensor feels, so that one compilation serves any field."""
    return {
        axis: np.asarray(part, float) for axis, part in along(felt_axes(sensor), carrier).items()
    }


def as_field(sensor: Sensor, carrier: Components) -> Traced[Field]:
    zero: Any = np.zeros(())
    field = _NoiselessAtoms(
        larmor=zero, white_noise=zero, sensor=sensor, carrier=_as_arrays(sensor, carrier)
    )
    return Traced(
        jax.tree.map(lambda x: np.asarray(x) if is_number(x) else x, field), digest_code(sensor)
    )
