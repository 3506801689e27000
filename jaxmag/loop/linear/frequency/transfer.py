"""Transfer functions of a periodic linear loop, from the Jacobians of one period's moves.

The Fourier transform of an output is linear in every input. Its coefficients obey the adjoint
recursion, which gains the factor exp(−iΩT) in each period T, so one period gives them all. Noise
at Ω + 2πn/T, which the loop's clocks fold down to Ω, is included.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .jacobians import SOURCES, LinearMoves, Outputs

_WHITE = SOURCES.index("white")
_MARGINAL = 1e-7  # growth in a period that rounding could bring about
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

    response: Complex[np.ndarray, " frequency"]
    feedback: Complex[np.ndarray, " frequency"]
    noise: Float[np.ndarray, "source frequency"]


class PeriodicLoop:
    def __init__(self, moves: LinearMoves, period: float) -> None:
        self.moves = moves
        self.period = period
        self.size = moves.jacobian.shape[1]
        self.members = moves.sources[..., None] == np.arange(len(SOURCES))
        # A field enters as the white noise does: by the angle that it adds in a stage.
        root = np.sqrt(np.where(moves.span > 0, moves.span, 1.0))
        self.port = self.members[..., _WHITE] / root[:, None]
        self.monodromy = self._multiply(np.ones(1))[0]

    def _multiply(self, gains: np.ndarray) -> np.ndarray:
        """The map over a period, for each factor on the field that the coil gives the atoms."""
        size = self.size
        extra = (gains - 1)[:, None, None]
        product = np.eye(size) + 0 * extra
        rows = zip(self.moves.jacobian, self.moves.slopes.turn, self.port, strict=True)
        for jacobian, turn, port in rows:
            through_coil = np.outer(jacobian[:, size:] @ port, turn[:size])
            product = (jacobian[:, :size] + extra * through_coil) @ product
        return product

    def poles(self) -> np.ndarray:
        """Floquet exponents (1/s), with frequencies folded into ±π/T."""
        multipliers = np.linalg.eigvals(self.monodromy).astype(complex)
        return np.log(multipliers[np.abs(multipliers) > 1e-100]) / self.period

    def _are_stable(self, gains: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            products = np.nan_to_num(self._multiply(gains), nan=1e100, posinf=1e100, neginf=-1e100)
        return np.abs(np.linalg.eigvals(products)).max(axis=1) < 1 + _MARGINAL

    def is_stable(self) -> bool:
        return bool(np.abs(np.linalg.eigvals(self.monodromy)).max() < 1 + _MARGINAL)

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
        return np.maximum(omega, 1e-9 / self.period)

    def _mean_wave(self, move: int, omega: np.ndarray) -> np.ndarray:
        """exp(−iΩt), averaged over a move."""
        half = omega * self.moves.span[move] / 2
        return np.exp(-1j * (omega * self.moves.start[move] + half)) * np.sinc(half / np.pi)

    def _sweep_back(
        self, omega: np.ndarray, adjoint: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each move with its wave, and the coefficients of its coordinates and then its noises.

        Their axes are the input, the output (the estimate, the coil's field) and the frequency.
        """
        moves = self.moves
        size = self.size
        slopes = (moves.jacobian, moves.slopes.error[:, None], moves.slopes.turn[:, None])
        jacobians = np.concatenate(slopes, axis=1)
        outputs = np.zeros((size + 2, 2, len(omega)), complex)
        for move in reversed(range(len(jacobians))):
            wave = self._mean_wave(move, omega)
            outputs[:size] = adjoint
            outputs[size, 0] = moves.share[move] * wave
            outputs[size + 1, 1] = -wave
            inputs = jacobians[move].T @ outputs.view(float).reshape(size + 2, -1)
            inputs = inputs.view(complex).reshape(len(inputs), 2, -1)
            adjoint = inputs[:size]
            yield move, wave, inputs

    def _coefficients(self, omega: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each move with its wave, and the coefficients of its noises in the periodic state."""
        forced = np.zeros((self.size, 2, len(omega)))
        for _, _, inputs in self._sweep_back(omega, forced):
            forced = inputs[: self.size]
        shift = np.exp(1j * omega * self.period)[:, None, None] * np.eye(self.size)
        end = np.linalg.solve(shift - self.monodromy.T, forced.transpose(2, 0, 1))
        for move, wave, inputs in self._sweep_back(omega, end.transpose(1, 2, 0)):
            yield move, wave, inputs[self.size :]

    def _through_port(self, move: int, wave: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """What a field that oscillates as this wave adds to the outputs in one move."""
        return np.tensordot(self.port[move], noises, 1) * (self.moves.span[move] * wave.conj())

    def solve(self, omega: Float[np.ndarray, " frequency"]) -> Transfer:
        gains = np.zeros((2, len(omega)), complex)
        noise = np.zeros((len(SOURCES), len(omega)))
        for move, wave, noises in self._coefficients(self._off_zero(omega)):
            gains += self._through_port(move, wave, noises)
            noise += self.members[move].T @ np.abs(noises[:, 0]) ** 2
        return Transfer(gains[0] / self.period, gains[1] / self.period, noise / self.period)

    def _noise_variances(self, white_noise: float) -> np.ndarray:
        """Of each move's numbers, where the field's white noise has this density."""
        return np.where(self.members[..., _WHITE], white_noise, 1.0)

    def folding_cost(self, omega: float, clock: float, white_noise: float) -> float:
        """The factor by which noise from Ω + n·clock, folded down, worsens the sensitivity at Ω.

        That noise also shows in the estimate's sidebands, so the best linear combination of them
        is rid of it. Distant sidebands are left out, which makes this a lower bound.
        """
        harmonics = np.arange(-_SIDEBANDS, _SIDEBANDS + 1)
        sidebands = self._off_zero(np.asarray(omega)) + clock * harmonics
        variances = self._noise_variances(white_noise)
        signal = np.zeros(len(harmonics), complex)
        covariance = np.zeros((len(harmonics),) * 2, complex)
        for move, wave, noises in self._coefficients(sidebands):
            to_estimate = noises[:, 0]
            signal += self._through_port(move, wave[_SIDEBANDS], to_estimate)
            covariance += (to_estimate.T * variances[move]) @ to_estimate.conj()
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
        noise_variances = self._noise_variances(white_noise)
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
