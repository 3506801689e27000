"""Transfer functions of a periodic linear loop, from the Jacobians of one period's moves.

The Fourier transform of an output is linear in every input. Its coefficients obey the adjoint
recursion, which gains the factor exp(−iΩT) in each period T, so one period gives them all. Noise
at Ω + 2πn/T, which the loop's clocks fold down to Ω, is included.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .jacobians import SOURCES, Moves

_WHITE = SOURCES.index("white")
_MARGINAL = 1e-7  # growth in a period that rounding could bring about
_WIDEST_GAIN = 1e3


class Transfer(NamedTuple):
    """At angular frequencies: from the field to the estimate, and to the coil's counter-field.

    `noise` has the estimate's two-sided density for each of `SOURCES`; for "white" it is that of a
    field noise of unit density.
    """

    response: Complex[np.ndarray, " frequency"]
    feedback: Complex[np.ndarray, " frequency"]
    noise: Float[np.ndarray, "source frequency"]


class PeriodicLoop:
    def __init__(self, moves: Moves, period: float) -> None:
        self.moves, self.period = moves, period
        jacobian = np.asarray(moves.jacobian)
        self.size = jacobian.shape[1] - 2
        self.members = moves.sources[..., None] == np.arange(len(SOURCES))
        # A field enters as the white noise does: by the angle that it adds in a stage.
        root = np.sqrt(np.where(moves.span > 0, moves.span, 1.0))
        self.port = self.members[..., _WHITE] / root[:, None]
        self.monodromy = self._multiply(np.ones(1))[0]

    def _multiply(self, gains: np.ndarray) -> np.ndarray:
        """The map over a period, for each factor on the field that the coil gives the atoms."""
        size, product = self.size, np.eye(self.size) + 0 * gains[:, None, None]
        for jacobian, port in zip(self.moves.jacobian, self.port, strict=True):
            through_coil = np.outer(jacobian[:size, size:] @ port, jacobian[-1, :size])
            product = (jacobian[:size, :size] + (gains - 1)[:, None, None] * through_coil) @ product
        return product

    def list_poles(self) -> np.ndarray:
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
        for _ in range(3):
            gains = np.geomspace(low, high, 25)
            if (stable := self._are_stable(gains)).all():
                return math.inf
            first = max(int(np.argmin(stable)), 1)
            low, high = gains[first - 1 : first + 1]
        return math.sqrt(low * high)

    def solve(self, omega: Float[np.ndarray, " frequency"]) -> Transfer:
        (jacobians, _, start, span, share), size = self.moves, self.size
        # At 0 exactly, a state that nothing reaches and that never decays would make it singular.
        omega = np.maximum(omega, 1e-9 / self.period)

        def mean_wave(m: int) -> np.ndarray:
            half = omega * span[m] / 2
            return np.exp(-1j * (omega * start[m] + half)) * np.sinc(half / np.pi)

        def sweep(adjoint: np.ndarray, gather: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Back through a period. The axes are the coordinate, the output and the frequency."""
            outputs = np.zeros((size + 2, 2, len(omega)), complex)
            gains, noise = np.zeros_like(outputs[0]), np.zeros((len(SOURCES), len(omega)))
            for m in reversed(range(len(span))):
                wave = mean_wave(m)
                outputs[:size], outputs[size, 0], outputs[size + 1, 1] = (
                    adjoint,
                    share[m] * wave,
                    -wave,
                )
                rows = jacobians[m].T if gather else jacobians[m].T[:size]
                inputs = (rows @ outputs.view(float).reshape(size + 2, -1)).view(complex)
                inputs = inputs.reshape(len(rows), 2, -1)
                adjoint = inputs[:size]
                if gather:
                    gains += np.tensordot(self.port[m], inputs[size:], 1) * (span[m] * wave.conj())
                    noise += self.members[m].T @ np.abs(inputs[size:, 0]) ** 2
            return adjoint, gains, noise

        forced = sweep(np.zeros((size, 2, len(omega))), False)[0]
        shift = np.exp(1j * omega * self.period)[:, None, None] * np.eye(size)
        end = np.linalg.solve(shift - self.monodromy.T, forced.transpose(2, 0, 1))
        _, gains, noise = sweep(end.transpose(1, 2, 0), True)
        return Transfer(gains[0] / self.period, gains[1] / self.period, noise / self.period)
