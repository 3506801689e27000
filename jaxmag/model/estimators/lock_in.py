"""The lock-in amplifier with a phase-locked loop.

The photocurrent, less the reference signal, is multiplied by the reference's quadrature. That gives
the phase error e, and a PI regulator turns the reference at ω̃ + 2ζω_n·e with dω̃/dt = ω_n²·e.
The reference is the believed atoms' noise-free signal, so it has their harmonic and their envelope.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra, derivatives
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
_BEYOND_CHANCE = 7  # standard deviations, so that noise alone does not pass for a loss of lock


class LockIn(Estimator):
    """Demodulation and a PI phase-locked loop. Its estimate is the integrator's state."""

    kind: ClassVar[str] = "lock_in"

    bandwidth: float = declare(1e4, POSITIVE, "ω_n, natural frequency of the loop", "rad/s")
    damping: float = declare(0.7, POSITIVE, "ζ, damping ratio of the loop")

    @answers
    def running_filter(self, setup: Setup) -> Filter:
        return PhaseLockedLoop(
            sensor=setup.sensor,
            field=setup.field,
            detector=setup.detector,
            turning=setup.turning,
            smooth=False,
            model=setup.choose_model(),
            bandwidth=self.bandwidth,
            proportional=2 * self.damping * self.bandwidth,
            phase=setup.phase,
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


class _Mixer(NamedTuple):
    """Integrals since the last reading: of the reference, its quadrature, and their power."""

    reference: Scalar
    quadrature: Scalar
    power: Scalar


class _LoopState(NamedTuple):
    spin: Vector  # the reference oscillator
    omega: Scalar  # the regulator's integrator
    turn: Scalar  # by which the reference is still to be turned
    amplitude: Scalar  # of the signal, over the reference's
    filtered: Scalar  # the reference after the detector's low-pass
    mixer: _Mixer


class PhaseLockedLoop(Filter):
    """Like the instrument, it is calibrated for the detector, but knows nothing of delays."""

    detects_lock: ClassVar[bool] = True
    knows_delays: ClassVar[bool] = False

    model: SpinModel
    bandwidth: Scalar
    proportional: Scalar  # the gain 2ζω_n
    phase: Scalar | None

    def init(self) -> _LoopState:
        zero = jnp.zeros_like(self.sensor.n_atoms)
        mixer = _Mixer(zero, zero, zero)
        blank = _LoopState(
            spin=(), omega=zero, turn=zero, amplitude=zero, filtered=zero, mixer=mixer
        )
        return self.pump(blank)

    def pump(self, state: _LoopState) -> _LoopState:
        zero = jnp.zeros_like(state.omega)
        spin = self.model.start(self.sensor, (0.0, 0.0), self.phase).mean
        return state._replace(spin=tuple(zero + x for x in spin), turn=zero, amplitude=zero + 1)

    def precess(self, state: _LoopState, interval: Interval, control_angle: Scalar) -> _LoopState:
        rate = algebra.total((state.omega, self.carrier))
        angle = fusion_barrier(algebra.total((rate * interval.span, control_angle, state.turn)))
        spin = self.model.precess(self.sensor, state.spin, angle, interval)
        return state._replace(spin=fusion_barrier(tuple(spin)), turn=jnp.zeros_like(state.turn))

    def integrate(self, state: _LoopState, probe: Probe) -> _LoopState:
        spin = self.model.condition(self.sensor, state.spin, probe, jnp.zeros_like(state.filtered))
        signal = self.model.read(self.sensor, state.spin, probe.t)
        phasor = Complex(self._quadrature(state.spin, probe.t), self.sensor.harmonic * signal)
        reference = signal * probe.exposure

        # The detector's low-pass delays and weakens the signal, so the reference passes it too.
        filtered = state.filtered
        bandwidth = self.detector.bandwidth if self.detector else None
        if bandwidth is not None:
            filtered, mean = smooth(bandwidth, filtered, probe.share, reference)
            reference = mean * probe.share
            lag = self.sensor.harmonic * self.carrier / bandwidth
            phasor = phasor.times(Complex(1.0, -lag)).scaled(1 / (1 + lag * lag))

        # A carrier's mean square is half of its amplitude's square.
        power = algebra.dot(phasor, phasor) * (0.5 if self.turning else 1.0)
        gained = _Mixer(reference, phasor.re * probe.exposure, power * probe.exposure)
        mixer = _Mixer(*(old + new for old, new in zip(state.mixer, gained, strict=True)))
        return fusion_barrier(state._replace(spin=tuple(spin), filtered=filtered, mixer=mixer))

    def _quadrature(self, spin: Vector, t: Scalar) -> Scalar:
        """The reference signal's change per radian of precession."""
        turn = self.model.turn(self.sensor, spin, t)
        size = len(turn)
        slopes = derivatives.gradient(
            lambda x: self.model.read(self.sensor, (*x, *spin[size:]), t), spin[:size]
        )
        return algebra.dot(slopes, turn)

    def observe(self, state: _LoopState, probe: Probe, reading: Scalar) -> _LoopState:
        integral = jnp.sqrt(probe.exposure) * reading
        state = self.integrate(state, probe)
        return self._regulate(state, probe.share, integral, probe.exposure > 0, droop=1.0)

    def read_sample(
        self, state: _LoopState, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[_LoopState, None]:
        # The mean over a sample is smaller than the signal.
        droop = jnp.sinc(self.sensor.harmonic * self.carrier * period / (2 * jnp.pi)) ** 2
        return self._regulate(state, period, integral, present, droop), None

    def _residual(self, state: _LoopState, integral: Scalar) -> Scalar:
        """The integral of the signal, less that of the reference."""
        return integral / self.sensor.responsivity - state.amplitude * state.mixer.reference

    def is_locked(self, state: _LoopState, period: Scalar, integral: Scalar) -> Flag:
        reference, quadrature, _ = state.mixer
        residual = self._residual(state, integral)
        noise = period / information_rate(self.sensor)
        if self.detector and self.detector.white is not None:
            noise += period * self.detector.white / self.sensor.responsivity**2
        signal = jnp.maximum(state.amplitude, 1) ** 2 * (quadrature**2 + reference**2)
        follows = residual**2 < _WIDEST_MISS**2 * signal + _BEYOND_CHANCE**2 * noise
        if not self.turning:  # far from zero, two fields give the same signal
            return follows & (jnp.abs(reference) <= _WIDEST_MISS * jnp.abs(quadrature))
        # A signal that beats against the reference has no steady part in phase with it.
        is_steady = (state.amplitude > _WEAKEST) & (state.amplitude < 1 / _WEAKEST)
        # The mirror image of the frequency fits as well, and a constant fits the frequency 0.
        turns_forward = (self.carrier + state.omega) * self.carrier >= _WEAKEST * self.carrier**2
        return follows & is_steady & turns_forward

    def _regulate(
        self, state: _LoopState, span: Scalar, integral: Scalar, present: Flag, droop: Scalar
    ) -> _LoopState:
        """Update the PI regulator and the gain control with a reading, and empty the mixer."""
        reference, quadrature, power = state.mixer
        gain = self.proportional
        k = self.sensor.harmonic
        span = jnp.where(present, span, 1.0)
        residual = jnp.where(present, self._residual(state, integral), 0)

        # Once the signal is below the shot noise, the loop slows and holds its estimate.
        noise = gain * span / information_rate(self.sensor)
        weight = 1 / (power * droop + noise)

        # The regulator's own flow over the span, so that no gain overshoots.
        acting_time = (quadrature * quadrature + self.turning * (k * reference) ** 2) * weight
        mean_decay = phi_functions(Complex(-gain * acting_time))[0].re
        normalised = fusion_barrier(residual * weight * mean_decay)
        phase_error = normalised * quadrature / jnp.maximum(state.amplitude, _WEAKEST)  # ∫e dt

        # A wrong amplitude would leave a ripple at twice the carrier.
        amplitude_change = gain * k * k * normalised * reference if self.turning else 0
        zero = jnp.zeros_like(residual)
        return fusion_barrier(
            state._replace(
                omega=state.omega + self.bandwidth**2 * phase_error,
                turn=state.turn + gain * phase_error,
                amplitude=state.amplitude + amplitude_change,
                mixer=_Mixer(zero, zero, zero),
            )
        )

    def omega(self, state: _LoopState) -> Scalar:
        return state.omega

    def omega_variance(self, state: _LoopState) -> None:
        return None

    def quadratures(self, state: _LoopState, t: Scalar) -> Quadratures:
        x, y = self.model.quadratures(self.sensor, state.spin, t)
        k = self.sensor.harmonic
        # The turn that is still to come counts to first order.
        return Quadratures(x - k * k * y * state.turn, y + x * state.turn)

    def name_means(self, state: _LoopState) -> dict[tuple[str, int], PyTree]:
        _, n_tracked = self.model.count_states(self.sensor)
        spin = {("spin", i): x for i, x in enumerate(state.spin[:n_tracked])}
        rest = super().name_means(state._replace(spin=(), omega=None))
        return spin | {("omega", 0): state.omega} | rest
