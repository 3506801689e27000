"""Transfer functions of a periodic linear loop, from the Jacobians of one period's moves.

The Fourier transform of an output is linear in every input. Its coefficients obey the adjoint
recursion, which gains the factor exp(−iΩT) in each period T, so one period gives them all. Noise
at Ω + 2πn/T, which the loop's clocks fold down to Ω, is included.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from jaxmag.core.numerics.algebra import Batched, Flag
from jaxmag.core.numerics.arrays import array_module
from jaxmag.core.tracing import is_traced

from .jacobians import SOURCES, LinearMoves, Outputs

_Total = TypeVar("_Total")
_WHITE = SOURCES.index("white")
_MARGINAL = 1e-10  # growth in a period that rounding could bring about
LEAST_TURN = 1e-13  # of a wave in a period, in rad: it stands for the frequency 0
_WIDEST_GAIN = 1e3  # a gain margin above this is given as infinite
# The margin is bracketed so many times on so many gains, which finds it within 0.1 %.
_GAIN_ROUNDS = 3
_GAINS_IN_A_ROUND = 25
_SIDEBANDS = 4  # on each side; demodulation folds from the second, and a short pulse from a few
_DISTINCT = 1e-8  # sidebands that agree more closely than this are aliases of one another


class Transfer(NamedTuple):
    """At angular frequencies: from the field to the estimate, and to the coil's counter-field.

    `noise` has the estimate's two-sided density for each of `SOURCES`; for "white" it is that of a
    field noise of unit density.
    """

    response: Complex[Batched, " frequency"]
    feedback: Complex[Batched, " frequency"]
    noise: Float[Batched, "source frequency"]


class _Move(NamedTuple):
    """One of `LinearMoves`, or all of them.

    `slopes` has the rows of the coordinates, of the estimate and of the coil's turn. `members` says
    which source each noise belongs to, and `port` through which of them a field enters.
    """

    slopes: Batched
    members: Batched
    port: Batched
    start: Batched
    span: Batched
    share: Batched


# Adds one move's part to a total, given its wave and the coefficients of its noises.
_Gather = Callable[[_Total, _Move, Batched, Batched], _Total]


def _fold(body: Callable[[PyTree, _Move], PyTree], carry: PyTree, moves: _Move) -> PyTree:
    """A scan over traced moves. Known ones take a plain loop, which spares a compilation."""
    if is_traced(moves):
        return jax.lax.scan(lambda old, move: (body(old, move), None), carry, moves)[0]
    for move in zip(*moves, strict=True):
        carry = body(carry, _Move(*move))
    return carry


def _noise_variances(members: np.ndarray, white_noise: float) -> np.ndarray:
    """Of a move's numbers, where the field's white noise has this density."""
    return np.where(members[..., _WHITE], white_noise, 1.0)


class PeriodicLoop:
    """The moves may be traced for `solve` and `is_stable`."""

    def __init__(self, moves: LinearMoves, period: float) -> None:
        xp = self.xp = array_module(moves)
        self.moves = moves
        self.period = period
        self.size = moves.jacobian.shape[1]
        self.members = moves.sources[..., None] == np.arange(len(SOURCES))[None, None]
        # A field enters as the white noise does: by the angle that it adds in a stage.
        root = xp.sqrt(xp.where(moves.span > 0, moves.span, 1.0))
        slopes = (moves.jacobian, moves.slopes.error[:, None], moves.slopes.turn[:, None])
        self._each = _Move(
            slopes=xp.concatenate(slopes, axis=1),
            members=self.members,
            port=self.members[..., _WHITE] / root[:, None],
            start=moves.start,
            span=moves.span,
            share=moves.share,
        )
        self.monodromy = self._multiply(np.ones(1))[0]

    def _multiply(self, gains: np.ndarray) -> Batched:
        """The map over a period, for each factor on the field that the coil gives the atoms."""
        size = self.size
        extra = (gains - 1)[:, None, None]

        def multiply(product: Batched, move: _Move) -> Batched:
            from_field = move.slopes[:size, size:] @ move.port
            through_coil = self.xp.outer(from_field, move.slopes[-1, :size])
            return (move.slopes[None, :size, :size] + extra * through_coil[None]) @ product

        return _fold(multiply, np.eye(size) + 0 * extra, self._each)

    def poles(self) -> np.ndarray:
        """Floquet exponents (1/s), with frequencies folded into ±π/T."""
        multipliers = np.linalg.eigvals(self.monodromy).astype(complex)
        return np.log(multipliers[np.abs(multipliers) > 1e-100]) / self.period

    def _are_stable(self, gains: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            products = np.nan_to_num(self._multiply(gains), nan=1e100, posinf=1e100, neginf=-1e100)
        return np.abs(np.linalg.eigvals(products)).max(axis=1) < 1 + _MARGINAL

    def is_stable(self) -> Flag:
        return abs(self.xp.linalg.eigvals(self.monodromy)).max() < 1 + _MARGINAL

    def find_gain_margin(self) -> float:
        """The factor on the coil's field, above 1, at which a stable loop turns unstable."""
        low, high = 1.0, _WIDEST_GAIN
        for _ in range(_GAIN_ROUNDS):
            gains = np.geomspace(low, high, _GAINS_IN_A_ROUND)
            stable = self._are_stable(gains)
            if stable.all():
                return math.inf
            first = max(int(np.argmin(stable)), 1)
            low, high = gains[first - 1 : first + 1]
        return math.sqrt(low * high)

    def _off_zero(self, omega: np.ndarray) -> np.ndarray:
        """At 0 exactly, a state that nothing reaches and that never decays would be singular."""
        return np.maximum(omega, LEAST_TURN / self.period)

    def _mean_wave(self, move: _Move, omega: np.ndarray) -> Batched:
        """exp(−iΩt), averaged over a move."""
        half = omega * move.span / 2
        return self.xp.exp(-1j * (omega * move.start + half)) * self.xp.sinc(half / np.pi)

    def _sweep_back(
        self, omega: np.ndarray, adjoint: Batched, gather: _Gather[_Total], total: _Total
    ) -> tuple[Batched, _Total]:
        """The coefficients of the coordinates at the start, given those at the end; and the total.

        Their axes are the input, the output (the estimate, the coil's field) and the frequency.
        """
        xp = self.xp

        def step_back(carry: tuple[Batched, _Total], move: _Move) -> tuple[Batched, _Total]:
            adjoint, total = carry
            wave = self._mean_wave(move, omega)
            own = xp.diag(xp.array([move.share, -1.0]))[..., None] * wave[None, None]
            outputs = xp.concatenate([adjoint, own]).reshape(self.size + 2, -1)
            inputs = (move.slopes.T @ outputs).reshape(-1, 2, len(omega))
            return inputs[: self.size], gather(total, move, wave, inputs[self.size :])

        return _fold(step_back, (adjoint, total), _Move(*(x[::-1] for x in self._each)))

    def _sum_over_period(self, omega: np.ndarray, gather: _Gather[_Total], zero: _Total) -> _Total:
        """What `gather` makes of the noises' coefficients in the periodic state."""
        nothing = np.zeros((self.size, 2, len(omega)), complex)
        forced, _ = self._sweep_back(omega, nothing, lambda *_: None, None)
        # exp(iΩT) − Φᵀ, without rounding away a slow wave's difference from 1.
        identity = np.eye(self.size)
        turn = np.expm1(1j * omega * self.period)[:, None, None] * identity
        matrix = turn + (identity - self.monodromy.T)[None]
        end = self.xp.linalg.solve(matrix, forced.transpose(2, 0, 1))
        return self._sweep_back(omega, end.transpose(1, 2, 0), gather, zero)[1]

    def _through_port(self, move: _Move, wave: Batched, noises: Batched) -> Batched:
        """What a field that oscillates as this wave adds to each output in one move."""
        outputs = (move.port[:, None, None] * noises).sum(axis=0)
        return outputs * (move.span * wave.conj())[None]

    def solve(self, omega: Float[np.ndarray, " frequency"]) -> Transfer:
        def gather(total: PyTree, move: _Move, wave: Batched, noises: Batched) -> PyTree:
            gains, noise = total
            powers = noises[:, 0].real ** 2 + noises[:, 0].imag ** 2
            return gains + self._through_port(move, wave, noises), noise + move.members.T @ powers

        zeros = (np.zeros((2, len(omega)), complex), np.zeros((len(SOURCES), len(omega))))
        gains, noise = self._sum_over_period(self._off_zero(omega), gather, zeros)
        return Transfer(gains[0] / self.period, gains[1] / self.period, noise / self.period)

    def folding_cost(self, omega: float, clock: float, white_noise: float) -> float:
        """The factor by which noise from Ω + n·clock, folded down, worsens the sensitivity at Ω.

        That noise also shows in the estimate's sidebands, so the best linear combination of them
        is rid of it. Distant sidebands are left out, which makes this a lower bound.
        """
        harmonics = np.arange(-_SIDEBANDS, _SIDEBANDS + 1)
        sidebands = self._off_zero(np.asarray(omega)) + clock * harmonics

        def gather(total: PyTree, move: _Move, wave: Batched, noises: Batched) -> PyTree:
            signal, covariance = total
            to_estimate = noises[:, 0]
            variances = _noise_variances(move.members, white_noise)
            return (
                signal + self._through_port(move, wave[_SIDEBANDS], noises)[0],
                covariance + (to_estimate.T * variances) @ to_estimate.conj(),
            )

        signal, covariance = self._sum_over_period(sidebands, gather, (0.0, 0.0))
        spreads = np.sqrt(np.real(np.diag(covariance)))
        if not np.all((spreads > 0) & (spreads < math.inf)):
            return math.nan
        signal /= spreads
        correlation = covariance / np.outer(spreads, spreads)
        best = signal.conj() @ np.linalg.pinv(correlation, _DISTINCT, hermitian=True) @ signal
        return math.sqrt(best.real) / abs(signal[_SIDEBANDS])

    def variances(self, white_noise: float, duration: float) -> Outputs:
        """The variance of each output in each move, once the noise has acted for this long."""
        size = self.size
        noise_variances = _noise_variances(self.members, white_noise)
        slopes = np.stack(self.moves.slopes, axis=1)

        def cross_period(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            outputs = []
            inputs = np.zeros((slopes.shape[2],) * 2)
            rows = zip(self.moves.jacobian, slopes, noise_variances, strict=True)
            for jacobian, own, noise in rows:
                inputs[:size, :size] = covariance
                inputs[size:, size:] = np.diag(noise)
                outputs.append(np.sum(own @ inputs * own, axis=1))
                covariance = jacobian @ inputs @ jacobian.T
            return covariance, np.array(outputs)

        covariance, _ = cross_period(np.zeros((size, size)))
        flow = self.monodromy
        for _ in range(math.ceil(math.log2(duration / self.period))):  # each doubles the time
            covariance = covariance + flow @ covariance @ flow.T
            flow = flow @ flow
        return Outputs(*np.maximum(cross_period(covariance)[1], 0).T)
