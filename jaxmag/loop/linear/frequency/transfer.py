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
from jaxmag.model.axes import Axes, Components

from .jacobians import NOISES, LinearMoves, Outputs, sources_of

_Total = TypeVar("_Total")
_PORTS = slice(len(NOISES), None)  # among the sources
_MARGINAL = 1e-10  # growth in a period that rounding could bring about
LEAST_TURN = 1e-13  # of a wave in a period, in rad: it stands for the frequency 0
_WIDEST_GAIN = 1e3  # a gain margin above this is given as infinite
# The margin is bracketed so many times on so many gains, which finds it within 0.1 %.
_GAIN_ROUNDS = 3
_GAINS_IN_A_ROUND = 25
_SIDEBANDS = 4  # on each side; demodulation folds from the second, and a short pulse from a few
_DISTINCT = 1e-8  # sidebands that agree more closely than this are aliases of one another


class Transfer(NamedTuple):
    """At angular frequencies: from each component to its estimate, and to its coil's counter-field.

    `crosstalk` is from each other port. `noise` has the estimate's two-sided density for each of
    `sources_of` the loop; for a white one it is that of a field noise of unit density.
    """

    response: Complex[Batched, "component frequency"]
    crosstalk: Complex[Batched, "component port frequency"]
    feedback: Complex[Batched, "coil frequency"]
    noise: Float[Batched, "source component frequency"]


class _Move(NamedTuple):
    """One of `LinearMoves`, or all of them.

    `slopes` has the rows of the coordinates, of the estimates and of the coils' turns. `members`
    says which source each noise belongs to, and `ports` through which each field enters.
    """

    slopes: Batched
    members: Batched
    ports: Batched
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


class PeriodicLoop:
    """The moves may be traced for `solve` and `is_stable`."""

    def __init__(self, moves: LinearMoves, period: float, axes: Axes) -> None:
        xp = self.xp = array_module(moves)
        self.moves = moves
        self.period = period
        self.ports = axes.ports
        self.n_sources = len(sources_of(axes))
        self.size = moves.jacobian.shape[1]
        self.components = np.array([axes.ports.index(name) for name in axes.components])
        self.coils = np.array([axes.ports.index(name) for name in axes.coils], int)
        self.n_outputs = len(self.components) + len(self.coils)
        self.members = moves.sources[..., None] == np.arange(self.n_sources)[None, None]
        # A field enters as the white noise does: by the angle that it adds in a stage.
        root = xp.sqrt(xp.where(moves.span > 0, moves.span, 1.0))
        self._each = _Move(
            slopes=xp.concatenate((moves.jacobian, moves.slopes.error, moves.slopes.turn), axis=1),
            members=self.members,
            ports=self.members[..., _PORTS] / root[:, None, None],
            start=moves.start,
            span=moves.span,
            share=moves.share,
        )
        self.monodromy = self._multiply(np.ones((1, len(self.coils))))[0]

    def _noise_variances(self, members: np.ndarray, white_noise: Components) -> np.ndarray:
        """Of a move's numbers, where the white noises have these densities."""
        densities = np.ones(self.n_sources)
        densities[_PORTS] = [white_noise.get(port, 0.0) for port in self.ports]
        return members @ densities

    def _multiply(self, gains: Float[np.ndarray, "case coil"]) -> Batched:
        """The map over a period, for each set of factors on the fields that the coils give."""
        size = self.size
        first_turn = size + len(self.components)

        def multiply(product: Batched, move: _Move) -> Batched:
            from_fields = move.slopes[:size, size:] @ move.ports[:, self.coils]
            extra = (gains - 1)[:, :, None] * move.slopes[None, first_turn:, :size]
            return (move.slopes[None, :size, :size] + from_fields[None] @ extra) @ product

        return _fold(multiply, np.tile(np.eye(size), (len(gains), 1, 1)), self._each)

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
        """The least factor above 1 on one coil's field, or on all, that makes the loop unstable."""
        count = len(self.coils)
        return min(map(self._gain_margin, np.unique([*np.eye(count), np.ones(count)], axis=0)))

    def _gain_margin(self, raised: np.ndarray) -> float:
        low, high = 1.0, _WIDEST_GAIN
        for _ in range(_GAIN_ROUNDS):
            gains = np.geomspace(low, high, _GAINS_IN_A_ROUND)
            stable = self._are_stable(np.where(raised, gains[:, None], 1.0))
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

        Their axes are the input, the output (each estimate, each coil's field) and the frequency.
        """
        xp = self.xp

        def step_back(carry: tuple[Batched, _Total], move: _Move) -> tuple[Batched, _Total]:
            adjoint, total = carry
            wave = self._mean_wave(move, omega)
            weights = [move.share] * len(self.components) + [-1.0] * len(self.coils)
            own = xp.diag(xp.array(weights))[..., None] * wave[None, None]
            outputs = xp.concatenate([adjoint, own]).reshape(self.size + self.n_outputs, -1)
            inputs = (move.slopes.T @ outputs).reshape(-1, self.n_outputs, len(omega))
            return inputs[: self.size], gather(total, move, wave, inputs[self.size :])

        return _fold(step_back, (adjoint, total), _Move(*(x[::-1] for x in self._each)))

    def _sum_over_period(self, omega: np.ndarray, gather: _Gather[_Total], zero: _Total) -> _Total:
        """What `gather` makes of the noises' coefficients in the periodic state."""
        nothing = np.zeros((self.size, self.n_outputs, len(omega)), complex)
        forced, _ = self._sweep_back(omega, nothing, lambda *_: None, None)
        # exp(iΩT) − Φᵀ, without rounding away a slow wave's difference from 1.
        identity = np.eye(self.size)
        turn = np.expm1(1j * omega * self.period)[:, None, None] * identity
        matrix = turn + (identity - self.monodromy.T)[None]
        end = self.xp.linalg.solve(matrix, forced.transpose(2, 0, 1))
        return self._sweep_back(omega, end.transpose(1, 2, 0), gather, zero)[1]

    def _through_ports(self, move: _Move, wave: Batched, noises: Batched) -> Batched:
        """What a field at each port, oscillating as this wave, adds to each output in a move."""
        outputs = self.xp.einsum("na,nof->oaf", move.ports, noises)
        return outputs * (move.span * wave.conj()).reshape(1, 1, -1)

    def solve(self, omega: Float[np.ndarray, " frequency"]) -> Transfer:
        count = len(self.components)

        def gather(total: PyTree, move: _Move, wave: Batched, noises: Batched) -> PyTree:
            gains, noise = total
            powers = noises[:, :count].real ** 2 + noises[:, :count].imag ** 2
            by_source = self.xp.tensordot(move.members, powers, axes=(0, 0))
            return gains + self._through_ports(move, wave, noises), noise + by_source

        no_gains = np.zeros((self.n_outputs, len(self.ports), len(omega)), complex)
        no_noise = np.zeros((self.n_sources, count, len(omega)))
        gains, noise = self._sum_over_period(self._off_zero(omega), gather, (no_gains, no_noise))
        gains = gains / self.period
        own = gains[np.arange(self.n_outputs), np.append(self.components, self.coils)]
        is_other = self.components[:, None] != np.arange(len(self.ports))
        crosstalk = gains[:count] * is_other[..., None]
        return Transfer(own[:count], crosstalk, own[count:], noise / self.period)

    def folding_cost(
        self, omega: float, clock: float, white_noise: Components, index: int
    ) -> float:
        """The factor by which noise from Ω + n·clock worsens one component's sensitivity at Ω.

        That noise also shows in the estimate's sidebands, so the best linear combination of them
        is rid of it. Distant sidebands are left out, which makes this a lower bound.
        """
        harmonics = np.arange(-_SIDEBANDS, _SIDEBANDS + 1)
        sidebands = self._off_zero(np.asarray(omega)) + clock * harmonics

        def gather(total: PyTree, move: _Move, wave: Batched, noises: Batched) -> PyTree:
            signal, covariance = total
            to_estimate = noises[:, index]
            variances = self._noise_variances(move.members, white_noise)
            gains = self._through_ports(move, wave[_SIDEBANDS], noises)
            return (
                signal + gains[index, self.components[index]],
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

    def variances(self, white_noise: Components, duration: float) -> Outputs:
        """The variance of each output in each move, once the noise has acted for this long."""
        size = self.size
        noise_variances = self._noise_variances(self.members, white_noise)
        slopes = np.concatenate(self.moves.slopes, axis=1)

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
        ends = np.cumsum([output.shape[1] for output in self.moves.slopes])
        return Outputs(*np.split(np.maximum(cross_period(covariance)[1], 0), ends[:-1], axis=1))
