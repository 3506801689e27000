"""The lock-in on atoms with three axes: a mixer and a regulator for each component.

A mixer's waveform is the reference signal's change per radian about its axis. Under a modulation
that is a sine at the modulation's frequency, with a few per cent of its odd harmonics.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Components, added, as_turn, scaled
from jaxmag.model.electronics.block import smooth
from jaxmag.model.sensors.models import Probe, Quadratures

from .filter import Flags, Known
from .regulator import WEAKEST, Regulator, is_steady

_AVERAGING = 4  # times of the loop, over which a waveform's power is taken


class _State(NamedTuple):
    """A matrix has a row for each channel: its reference signal, then each component's waveform."""

    spin: Vector  # the reference oscillator
    omega: Components  # the regulators' integrators
    turn: Components  # by which the reference is still to be turned
    amplitude: Scalar  # of the signal, over the reference's
    filtered: Matrix  # after the detector's low-pass
    integrals: Matrix  # since the last reading
    energies: Vector  # of each component's waveform, and of 1, forgotten over the averaging time


class Demodulator(Regulator):
    def init(self) -> _State:
        zero = jnp.zeros_like(self.sensor.n_atoms)
        zeros = dict.fromkeys(self.axes.components, zero)
        row = (zero,) * (1 + len(zeros))
        rows = (row,) * len(self.axes.channels)
        return self.pump(_State((), zeros, zeros, zero, rows, rows, row))

    def pump(self, state: _State) -> _State:
        zero = jnp.zeros_like(state.amplitude)
        fresh = self._fresh_reference(zero)
        return state._replace(spin=fresh, turn=_emptied(state.turn), amplitude=zero + 1)

    def precess(self, state: _State, known: Sequence[Known], control: Components) -> _State:
        ((interval, drive),) = known
        angles = added(scaled(state.omega, interval.span), state.turn, control, drive.angles)
        turn = fusion_barrier(as_turn(angles, drive.tilts))
        spin = self.model.precess(self.sensor, state.spin, turn, interval)
        return state._replace(spin=fusion_barrier(tuple(spin)), turn=_emptied(state.turn))

    def integrate(self, state: _State, probe: Probe) -> _State:
        def waveforms(channel: str) -> Vector:
            signal = self.model.read(self.sensor, state.spin, probe.t, channel)
            mixers = (self._quadrature(state.spin, probe.t, channel, axis) for axis in state.omega)
            return tuple(probe.exposure * value for value in (signal, *mixers))

        gained = tuple(map(waveforms, self.axes.channels))
        filtered = state.filtered
        bandwidth = self.detector.bandwidth if self.detector else None
        if bandwidth is not None:  # it delays and weakens the signal, so the waveforms pass it too

            def low_pass(which: int) -> Matrix:
                def one(old: Scalar, integral: Scalar) -> Scalar:
                    return smooth(bandwidth, old, probe.share, integral)[which]

                return jax.tree.map(one, state.filtered, gained)

            filtered = low_pass(0)
            gained = algebra.scale(low_pass(1), probe.share)
        integrals = algebra.matrix_sum(state.integrals, gained)
        return fusion_barrier(state._replace(filtered=filtered, integrals=integrals))

    def observe(self, state: _State, probe: Probe, readings: Vector) -> _State:
        integrals = algebra.multiple(readings, jnp.sqrt(probe.exposure))
        present = (probe.exposure > 0,) * len(readings)
        span = jnp.where(probe.share > 0, probe.share, probe.dt)  # never 0
        return self.read_sample(self.integrate(state, probe), probe.t, span, integrals, present)[0]

    def _residuals(self, state: _State, integrals: Vector, present: Flags) -> Vector:
        """Each channel's integral, less that of the reference."""
        return tuple(
            jnp.where(is_there, integral / self.sensor.responsivity - state.amplitude * row[0], 0)
            for integral, row, is_there in zip(integrals, state.integrals, present, strict=True)
        )

    def _full_scale(self, state: _State) -> Scalar:
        """The square of the signal that a probe along the spin would read."""
        spin = self.model.quadratures(self.sensor, state.spin, 0.0)
        return spin.overlap(spin)

    def read_sample(
        self, state: _State, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[_State, None]:
        residuals = self._residuals(state, integrals, present)
        waveforms = algebra.transpose(state.integrals)
        squares = [algebra.dot(waveform, waveform) for waveform in waveforms]
        # Each power is that of the recent past, and so free of the modulation's ripple.
        counted = jnp.where(functools.reduce(jnp.logical_or, present), period, 0)
        kept = 1 / (1 + counted * self.bandwidth / _AVERAGING)
        news = (*(square / period for square in squares[1:]), counted)
        *energies, time = (kept * old + new for old, new in zip(state.energies, news, strict=True))
        powers = (self._full_scale(state), *(e / jnp.maximum(time, period) for e in energies))
        weights = [self._weight(power * period, period) for power in powers]
        gain = self._mean_decay(algebra.dot(squares, weights))
        amplitude_error, *phase_errors = (
            gain * weight * algebra.dot(residuals, waveform)
            for weight, waveform in zip(weights, waveforms, strict=True)
        )
        errors = dict(zip(state.omega, phase_errors, strict=True))  # ∫e dt
        errors = fusion_barrier(scaled(errors, 1 / jnp.maximum(state.amplitude, WEAKEST)))
        state = state._replace(
            omega=added(state.omega, scaled(errors, self.bandwidth**2)),
            turn=added(state.turn, scaled(errors, self.proportional)),
            amplitude=state.amplitude + self.proportional * amplitude_error,
            integrals=_emptied(state.integrals),
            energies=(*energies, time),
        )
        return fusion_barrier(state), None

    def is_locked(self, state: _State, period: Scalar, integrals: Vector, present: Flags) -> Flag:
        signal = jnp.maximum(state.amplitude, 1) ** 2 * self._full_scale(state) * period**2
        residuals = self._residuals(state, integrals, present)
        verdicts = (self._follows(residual, signal, period) for residual in residuals)
        return functools.reduce(jnp.logical_and, verdicts, is_steady(state.amplitude))

    def omega(self, state: _State) -> Components:
        return state.omega

    def atoms_state(self, state: _State, t: Scalar, cell: int) -> Vector:
        """The turn that is still to come counts to first order."""
        turns = (
            algebra.multiple(self.model.generator(self.sensor, state.spin, t, axis), angle)
            for axis, angle in state.turn.items()
        )
        return algebra.vector_sum(state.spin, *turns)

    def quadratures(self, state: _State, t: Scalar, cell: int) -> Quadratures:
        return self.model.quadratures(self.sensor, self.atoms_state(state, t, cell), t)

    def name_means(self, state: _State) -> dict[tuple[str, int], PyTree]:
        spin = {("spin", i): x for i, x in enumerate(state.spin)}
        return spin | super().name_means(state._replace(spin=()))


def _emptied(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
