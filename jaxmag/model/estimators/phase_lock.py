"""The lock-in on atoms with one axis: a phase-locked loop."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.exponential import Complex
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Components, added, as_turn
from jaxmag.model.electronics.block import smooth
from jaxmag.model.sensors.models import Probe, Quadratures

from .filter import Flags, Known
from .regulator import WEAKEST, WIDEST_MISS, Regulator, is_steady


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


class PhaseLockedLoop(Regulator):
    @property
    def _carrier(self) -> Scalar:
        return self.carrier(0).get("z", 0.0)

    def init(self) -> _LoopState:
        zero = jnp.zeros_like(self.sensor.n_atoms)
        mixer = _Mixer(zero, zero, zero)
        blank = _LoopState(
            spin=(), omega=zero, turn=zero, amplitude=zero, filtered=zero, mixer=mixer
        )
        return self.pump(blank)

    def pump(self, state: _LoopState) -> _LoopState:
        zero = jnp.zeros_like(state.omega)
        return state._replace(spin=self._fresh_reference(zero), turn=zero, amplitude=zero + 1)

    def precess(self, state: _LoopState, known: Sequence[Known], control: Components) -> _LoopState:
        ((interval, drive),) = known
        own = {"z": state.omega * interval.span + state.turn}
        turn = fusion_barrier(as_turn(added(own, control, drive.angles), drive.tilts))
        spin = self.model.precess(self.sensor, state.spin, turn, interval)
        return state._replace(spin=fusion_barrier(tuple(spin)), turn=jnp.zeros_like(state.turn))

    def integrate(self, state: _LoopState, probe: Probe) -> _LoopState:
        spin = self.model.condition(self.sensor, state.spin, probe, jnp.zeros_like(state.filtered))
        signal = self.model.read(self.sensor, state.spin, probe.t, "y")
        quadrature = self._quadrature(state.spin, probe.t, "y", "z")
        phasor = Complex(quadrature, self.sensor.harmonic * signal)
        reference = signal * probe.exposure

        # The detector's low-pass delays and weakens the signal, so the reference passes it too.
        filtered = state.filtered
        bandwidth = self.detector.bandwidth if self.detector else None
        if bandwidth is not None:
            filtered, mean = smooth(bandwidth, filtered, probe.share, reference)
            reference = mean * probe.share
            lag = self.sensor.harmonic * self._carrier / bandwidth
            phasor = phasor.times(Complex(1.0, -lag)).scaled(1 / (1 + lag * lag))

        # A carrier's mean square is half of its amplitude's square.
        power = algebra.dot(phasor, phasor) * (0.5 if self.turning else 1.0)
        gained = _Mixer(reference, phasor.re * probe.exposure, power * probe.exposure)
        mixer = _Mixer(*(old + new for old, new in zip(state.mixer, gained, strict=True)))
        return fusion_barrier(state._replace(spin=tuple(spin), filtered=filtered, mixer=mixer))

    def observe(self, state: _LoopState, probe: Probe, readings: Vector) -> _LoopState:
        integral = jnp.sqrt(probe.exposure) * readings[0]
        state = self.integrate(state, probe)
        return self._regulate(state, probe.share, integral, probe.exposure > 0, droop=1.0)

    def read_sample(
        self, state: _LoopState, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[_LoopState, None]:
        # The mean over a sample is smaller than the signal.
        droop = jnp.sinc(self.sensor.harmonic * self._carrier * period / (2 * jnp.pi)) ** 2
        return self._regulate(state, period, integrals[0], present[0], droop), None

    def _residual(self, state: _LoopState, integral: Scalar) -> Scalar:
        """The integral of the signal, less that of the reference."""
        return integral / self.sensor.responsivity - state.amplitude * state.mixer.reference

    def is_locked(
        self, state: _LoopState, period: Scalar, integrals: Vector, present: Flags
    ) -> Flag:
        reference, quadrature, _ = state.mixer
        signal = jnp.maximum(state.amplitude, 1) ** 2 * (quadrature**2 + reference**2)
        follows = self._follows(self._residual(state, integrals[0]), signal, period)
        if self.turning:
            # The mirror image of the frequency fits as well, and a constant fits the frequency 0.
            forward = (self._carrier + state.omega) * self._carrier >= WEAKEST * self._carrier**2
            is_unique = is_steady(state.amplitude) & forward
        else:  # far from zero, two fields give the same signal
            is_unique = jnp.abs(reference) <= WIDEST_MISS * jnp.abs(quadrature)
        return (follows & is_unique) | jnp.logical_not(present[0])

    def _regulate(
        self, state: _LoopState, span: Scalar, integral: Scalar, present: Flag, droop: Scalar
    ) -> _LoopState:
        """Update the PI regulator and the gain control with a reading, and empty the mixer."""
        reference, quadrature, power = state.mixer
        gain = self.proportional
        k = self.sensor.harmonic
        span = jnp.where(present, span, 1.0)
        residual = jnp.where(present, self._residual(state, integral), 0)

        weight = self._weight(power * droop, span)
        acting_time = (quadrature * quadrature + self.turning * (k * reference) ** 2) * weight
        normalised = fusion_barrier(residual * weight * self._mean_decay(acting_time))
        phase_error = normalised * quadrature / jnp.maximum(state.amplitude, WEAKEST)  # ∫e dt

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

    def omega(self, state: _LoopState) -> Components:
        return {"z": state.omega}

    def quadratures(self, state: _LoopState, t: Scalar, cell: int) -> Quadratures:
        x, y, _ = self.model.quadratures(self.sensor, state.spin, t)
        k = self.sensor.harmonic
        # The turn that is still to come counts to first order.
        return Quadratures(x - k * k * y * state.turn, y + x * state.turn)

    def name_means(self, state: _LoopState) -> dict[tuple[str, int], PyTree]:
        _, n_tracked = self.model.count_states(self.sensor)
        spin = {("spin", i): x for i, x in enumerate(state.spin[:n_tracked])}
        rest = super().name_means(state._replace(spin=(), omega=None))
        return spin | {("omega", 0): state.omega} | rest
