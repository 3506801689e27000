"""Known fields that oscillate, one along each axis."""

import math
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.rules import NON_NEGATIVE, OFF, REAL, REAL_OR_OFF
from jaxmag.core.settings import declare, unless
from jaxmag.model.axes import AXES, Components, added, scaled


class Tone(eqx.Module):
    """amplitude·cos(frequency·t + phase). It does not pass through the coil of the feedback."""

    amplitude: float = declare(OFF, REAL_OR_OFF, "of the known field along this axis", "rad/s")
    frequency: float = declare(0.0, NON_NEGATIVE, "Ω; at 0 the field is static", "rad/s")
    phase: float = declare(0.0, REAL, "at t = 0, in amplitude·cos(Ωt + phase)", "rad")


Tones: TypeAlias = dict[str, Tone]


class Modulation(eqx.Module):
    x: Tone = eqx.field(default_factory=Tone)
    y: Tone = eqx.field(default_factory=Tone)
    z: Tone = eqx.field(default_factory=Tone)

    @property
    def tones(self) -> Tones:
        """Those that are on, by axis."""
        tones = {axis: getattr(self, axis) for axis in AXES}
        return {axis: tone for axis, tone in tones.items() if unless(tone.amplitude, 0) is not None}


class Drive(NamedTuple):
    """What known fields do in a span: ∫ω dt, and the span times the change of ω."""

    angles: Components
    tilts: Components


def drive_of(static: Components, tones: Tones, starts: Components, span: Scalar) -> Drive:
    """`starts` is the time at the start of the span, on each tone's clock."""
    angles = {}
    tilts = {}
    for axis, tone in tones.items():
        sweep = tone.frequency * span
        phase = tone.frequency * starts[axis] + sweep / 2 + tone.phase
        peak = tone.amplitude * span * jnp.sinc(sweep / (2 * math.pi))
        angles[axis] = peak * jnp.cos(phase)
        tilts[axis] = -peak * sweep * jnp.sin(phase)
    angles, tilts = fusion_barrier((angles, tilts))
    return Drive(added(scaled(static, span), angles), tilts)


def peak_field(static: Components, tones: Tones) -> Components:
    """The largest size that each component of the known field reaches."""
    sizes = {axis: abs(value) for axis, value in static.items()}
    return added(sizes, {axis: abs(tone.amplitude) for axis, tone in tones.items()})
