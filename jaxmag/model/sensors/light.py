"""Pump and probe light, which reset atoms: to the pumped state, and to the fully mixed one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.elementary import lost_fraction, safe_sqrt
from jaxmag.core.numerics.fusion import fusion_barrier

from .base import Sensor, depolarisation_of, is_reset, reset_rate
from .hooks import polarised_state, pump_resets_atoms
from .models import Dose, Interval


class Clock(NamedTuple):
    """The Larmor frequency that times a pulsed pump, and its phase at t = 0."""

    larmor: Scalar
    phase: Scalar = 0.0


def lit_interval(
    sensor: Sensor, larmor: Scalar, clock: Clock, t: Scalar, span: Scalar, probing: Flag
) -> Interval:
    """A precession, with the dose of light that the atoms take in it."""
    if not is_reset(sensor):
        return Interval(t, span, larmor)
    if sensor.pump_duty is None:  # a steady pump is spread evenly over the span
        lit = span
        lag = span / 2
        variance = span * span / 12
    else:
        period = 2 * math.pi / (sensor.harmonic * jnp.abs(clock.larmor))
        clock_time = t + clock.phase / clock.larmor
        lit, lag, variance = _pulse_moments(period, sensor.pump_duty, clock_time, span)
    scattering = sensor.scattering * sensor.measurement_strength * span * probing
    if pump_resets_atoms(sensor):  # then scattering resets whole atoms too, as a wall does
        scattering = algebra.total((scattering, algebra.times(depolarisation_of(sensor), span)))
    dose = Dose(sensor.pump_rate * lit, lag, variance, scattering)
    if sensor.pump_duty is not None and pump_resets_atoms(sensor):
        dose = dose._replace(lag=_age_of_survivors(dose))
    return Interval(t, span, larmor, fusion_barrier(dose))


def _age_of_survivors(dose: Dose) -> Scalar:
    """A pulse resets again some of the atoms that it pumped first, so the others are younger.

    That is a small angle, but the filter would take it for a field of Γ times as much.
    """
    width = safe_sqrt(12 * dose.variance)  # of a square pulse
    # The survivors' mean age is less by width·[coth(p/2)/2 − 1/p]; here in its Padé form.
    return dose.lag - width * dose.pump / (12 + dose.pump**2 / 5)


def _pulse_moments(
    period: Scalar, duty: Scalar, t: Scalar, span: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The pulses' area within a span of at most a period, at the height 1/duty; its lag and spread.

    Their edges need not fall on the steps, so any duty takes the same steps and can be tuned.
    """
    end = t + span
    half = duty * period / 2
    latest = end - period * jnp.floor((end + half) / period)  # since the centre of the last pulse
    # At most two pulses reach into the span. These are the ages of their edges, cut to it.
    edges = [
        (jnp.clip(age - half, 0, span), jnp.clip(age + half, 0, span))
        for age in (latest, latest + period)
    ]
    width = algebra.total(old - young for young, old in edges)
    weight = 1 / jnp.where(width > 0, width, 1.0)
    first_moment = sum((old - young) * (old + young) / 2 for young, old in edges)
    lag = jnp.where(width > 0, weight * first_moment, span / 2)

    def second_moment(young: Scalar, old: Scalar) -> Scalar:
        """Of one pulse, about `lag`."""
        return (old - young) * ((old - young) ** 2 / 12 + ((old + young) / 2 - lag) ** 2)

    variance = weight * algebra.total(second_moment(young, old) for young, old in edges)
    return width / duty, lag, variance


def halves_of(interval: Interval) -> tuple[Interval, Interval]:
    """Under a steady pump."""
    t, span, larmor, dose = interval
    if dose is not None:
        dose = Dose(dose.pump / 2, dose.lag / 2, dose.variance / 4, dose.scattering / 2)
    return Interval(t, span / 2, larmor, dose), Interval(t + span / 2, span / 2, larmor, dose)


def split_dose(dose: Dose, span: Scalar) -> tuple[Scalar, Scalar]:
    """The share of the atoms that no light has reset, and the share that is freshly pumped."""
    fresh = lost_fraction(dose.pump) * jnp.exp(-dose.scattering * dose.lag / span)
    kept = jnp.exp(-dose.pump - dose.scattering)
    return fusion_barrier((kept, fresh))


def reset_atoms(
    sensor: Sensor,
    flowed: Vector,
    flow_for: Callable[[Vector, Scalar], Vector],
    dose: Dose,
    span: Scalar,
) -> tuple[Vector, Matrix]:
    """The mean after the light's resets, and the covariance that they add.

    `flowed` is the mean without them, and `flow_for` moves a state through the last so many
    seconds of the interval. Atoms are reset one by one, so the noise is just what takes the
    covariance of independent atoms from the old mean's to the new one's.
    """
    kept, fresh = split_dose(dose, span)
    pumped, _ = polarised_state(sensor)
    spread = safe_sqrt(dose.variance)  # two times stand for the pulse
    early, late = (flow_for(pumped, dose.lag + offset) for offset in (spread, -spread))
    mean = fusion_barrier(
        tuple(
            algebra.total((kept * x, algebra.times(fresh / 2, algebra.total(pair))))
            for x, *pair in zip(flowed, early, late, strict=True)
        )
    )
    old = algebra.as_matrix(sensor.uncorrelated(flowed))
    new = algebra.as_matrix(sensor.uncorrelated(mean))

    def added(i: int, j: int) -> Scalar:
        return algebra.total((new[i][j], algebra.times(-kept * kept, old[i][j])))

    return mean, algebra.unpack(fusion_barrier(algebra.pack(len(mean), added)))


def pumped_share(sensor: Sensor, decay: float, age: float) -> float:
    """The polarisation at this time after pumping, at most, where atoms also relax at `decay`."""
    total = decay + float(reset_rate(sensor))
    pump_rate = float(sensor.pump_rate)
    steady = pump_rate / total if pump_rate else 0.0
    return float(sensor.pump_polarisation) * (steady + (1 - steady) * math.exp(-total * age))
