"""The lock-in amplifier with a phase-locked loop.

The photocurrent, less the reference signal, is multiplied by the reference's quadrature. That gives
the phase error e, and a PI regulator turns the reference at ω̃ + 2ζω_n·e with dω̃/dt = ω_n²·e.
The reference is the believed atoms' noise-free signal, so it has their harmonic and their envelope.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.exponential import Complex, phi_functions
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.rules import POSITIVE
from jaxmag.core.settings import declare
from jaxmag.model.electronics.block import smooth
from jaxmag.model.parts.hooks import answers, closed_form
from jaxmag.model.sensors.base import Sensor, information_rate
from jaxmag.model.sensors.hooks import follows_bias
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel

from .base import Estimator
from .filter import Filter, Setup

_WEAKEST = 0.1  # the gain control makes up for a signal down to this share of the believed one
_WIDEST_MISS = 0.5  # the sine of the phase error, at which the loop counts as out of lock
_ACQUISITION = 4  # time constants of the loop, in which it may still be finding the phase
_RATE_MARGIN = 2.5  # its updates are of lower order than the step, which must be that much shorter
_BEYOND_CHANCE = 7  # standard deviations


class LockIn(Estimator):
    """Demodulation and a PI phase-locked loop. Its estimate is the integrator's state."""

    kind: ClassVar[str] = "lock_in"

    bandwidth: float = declare(1e4, POSITIVE, "ω_n, natural frequency of the loop", "rad/s")
    damping: float = declare(0.7, POSITIVE, "ζ, damping ratio of the loop")

    @answers
    def running_filter(self, setup: Setup) -> Filter:
        return PhaseLockedLoop(
            setup.sensor,
            setup.field,
            setup.detector,
            setup.turning,
            False,
            setup.choose_model(),
            self.bandwidth,
            2 * self.damping * self.bandwidth,
            setup.phase,
        )

    @closed_form
    def rate(self) -> float:
        proportional = 2 * self.damping * self.bandwidth
        return _RATE_MARGIN * max(float(self.bandwidth), float(proportional))

    @answers
    def time_to_lock(self) -> float:
        return _ACQUISITION / (self.damping * self.bandwidth)

    @answers
    def check_sensor(self, sensor: Sensor) -> None:
        if not follows_bias(sensor):
            raise ValueError(
                'filter.kind = "lock_in" follows the phase of a precession, which a '
                "radio-frequency magnetometer does not have. It needs "
                'sensor.bias_axis = "beam".'
            )


class _Mixed(NamedTuple):
    """Integrals since the last reading: of the reference, its quadrature, and their power."""

    reference: Scalar
    quadrature: Scalar
    power: Scalar


class _Locked(NamedTuple):
    spin: Vector
    omega: Scalar
    turn: Scalar  # by which the reference is still to be turned
    amplitude: Scalar  # of the signal, over the reference's
    filtered: Scalar  # the reference after the detector's low-pass
    mixed: _Mixed


class PhaseLockedLoop(Filter):
    """Like the instrument, it is calibrated for the detector, but knows nothing of delays."""

    detects_lock: ClassVar[bool] = True
    knows_delays: ClassVar[bool] = False

    model: SpinModel
    bandwidth: Scalar
    proportional: Scalar
    phase: Scalar | None

    def init(self) -> _Locked:
        zero = jnp.zeros_like(self.sensor.n_atoms)
        return self.pump(_Locked((), zero, zero, zero, zero, _Mixed(zero, zero, zero)))

    def pump(self, state: _Locked) -> _Locked:
        zero = jnp.zeros_like(state.omega)
        spin = self.model.start(self.sensor, (0.0, 0.0), self.phase)[0]
        return state._replace(spin=tuple(zero + x for x in spin), turn=zero, amplitude=zero + 1)

    def precess(self, state: _Locked, interval: Interval, control_angle: Scalar) -> _Locked:
        rate = algebra.total((state.omega, self.carrier))
        angle = fusion_barrier(algebra.total((rate * interval.span, control_angle, state.turn)))
        spin = self.model.precess(self.sensor, state.spin, angle, interval)
        return state._replace(spin=fusion_barrier(tuple(spin)), turn=jnp.zeros_like(state.turn))

    def integrate(self, state: _Locked, probe: Probe) -> _Locked:
        sensor, k, filtered = self.sensor, self.sensor.harmonic, state.filtered
        spin = self.model.condition(sensor, state.spin, probe, jnp.zeros_like(filtered))
        signal = self.model.read(sensor, state.spin, probe.t)
        turn = self.model.turn(sensor, state.spin, probe.t)
        slopes = algebra.gradient(
            lambda x: self.model.read(sensor, (*x, *state.spin[len(x) :]), probe.t),
            state.spin[: len(turn)],
        )
        phasor = Complex(algebra.dot(slopes, turn), k * signal)
        reference = signal * probe.exposure
        if self.detector and (bandwidth := self.detector.bandwidth) is not None:
            filtered, mean = smooth(bandwidth, filtered, probe.share, reference)
            reference, lag = mean * probe.share, k * self.carrier / bandwidth
            phasor = phasor.times(Complex(1.0, -lag)).scaled(1 / (1 + lag * lag))
        power = algebra.dot(phasor, phasor) * (0.5 if self.turning else 1.0)
        more = (reference, phasor.re * probe.exposure, power * probe.exposure)
        mixed = _Mixed(*(a + b for a, b in zip(state.mixed, more, strict=True)))
        return fusion_barrier(state._replace(spin=tuple(spin), filtered=filtered, mixed=mixed))

    def observe(self, state: _Locked, probe: Probe, reading: Scalar) -> _Locked:
        integral = jnp.sqrt(probe.exposure) * reading
        state = self.integrate(state, probe)
        return self._regulate(state, probe.share, integral, probe.exposure > 0, 1.0)

    def read_sample(
        self, state: _Locked, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[_Locked, None]:
        # The mean over a sample is smaller than the signal.
        droop = jnp.sinc(self.sensor.harmonic * self.carrier * period / (2 * jnp.pi)) ** 2
        return self._regulate(state, period, integral, present, droop), None

    def is_locked(self, state: _Locked, period: Scalar, integral: Scalar) -> Flag:
        reference, quadrature, _ = state.mixed
        miss = integral / self.sensor.responsivity - state.amplitude * reference
        noise = period / information_rate(self.sensor)
        if self.detector and self.detector.white is not None:
            noise += period * self.detector.white / self.sensor.responsivity**2
        signal = jnp.maximum(state.amplitude, 1) ** 2 * (quadrature**2 + reference**2)
        follows = miss**2 < _WIDEST_MISS**2 * signal + _BEYOND_CHANCE**2 * noise
        if not self.turning:  # far from zero, two fields give the same signal
            return follows & (jnp.abs(reference) <= _WIDEST_MISS * jnp.abs(quadrature))
        # A signal that beats against the reference has no steady part in phase with it.
        is_steady = (state.amplitude > _WEAKEST) & (state.amplitude < 1 / _WEAKEST)
        # The mirror image of the frequency fits as well, and a constant fits the frequency 0.
        turns_forward = (self.carrier + state.omega) * self.carrier >= _WEAKEST * self.carrier**2
        return follows & is_steady & turns_forward

    def _regulate(
        self, state: _Locked, span: Scalar, integral: Scalar, present: Flag, droop: Scalar
    ) -> _Locked:
        (reference, quadrature, power), gain = state.mixed, self.proportional
        span, k = jnp.where(present, span, 1.0), self.sensor.harmonic
        miss = jnp.where(
            present, integral / self.sensor.responsivity - state.amplitude * reference, 0
        )
        # Once the signal is below the shot noise, the loop slows and holds its estimate.
        noise = gain * span / information_rate(self.sensor)
        weight = 1 / (power * droop + noise)
        # The regulator's own flow over the span, so that no gain overshoots.
        moved = (quadrature * quadrature + self.turning * (k * reference) ** 2) * weight
        share = fusion_barrier(miss * weight * phi_functions(Complex(-gain * moved))[0].re)
        error = share * quadrature / jnp.maximum(state.amplitude, _WEAKEST)
        zero = jnp.zeros_like(miss)
        return fusion_barrier(
            state._replace(
                omega=state.omega + self.bandwidth**2 * error,
                turn=state.turn + gain * error,
                # A wrong amplitude would leave a ripple at twice the carrier.
                amplitude=state.amplitude
                + (gain * k * k * share * reference if self.turning else 0),
                mixed=_Mixed(zero, zero, zero),
            )
        )

    def omega(self, state: _Locked) -> Scalar:
        return state.omega

    def omega_variance(self, state: _Locked) -> None:
        return None

    def quadratures(self, state: _Locked, t: Scalar) -> Quadratures:
        (x, y), k = self.model.quadratures(self.sensor, state.spin, t), self.sensor.harmonic
        return Quadratures(x - k * k * y * state.turn, y + x * state.turn)

    def name_means(self, state: _Locked) -> dict[tuple[str, int], PyTree]:
        spin = state.spin[: self.model.count_states(self.sensor)[1]]
        rest = super().name_means(state._replace(spin=(), omega=None))
        return {("spin", i): x for i, x in enumerate(spin)} | {("omega", 0): state.omega} | rest
