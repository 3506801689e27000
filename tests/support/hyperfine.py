"""An alkali atom's whole ground-state density matrix. It shares nothing with the package."""

import numpy as np
from scipy.constants import hbar, value
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space, solve_continuous_are

# Changes to the preset `serf`, and the best filter's steady variance on the whole matrix.
WHOLE_MATRIX_VARIANCES = [
    ({}, 0.012582),
    ({"sensor.pump_rate": 4500}, 0.008618),
    ({"sensor.spin_exchange": 3e3}, 0.010045),
    ({"sensor.measurement_strength": 1e-5}, 0.004574),
]


def spin_matrices(j):
    m = np.arange(j, -j - 1, -1)
    up = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


class Atom:
    def __init__(self, nuclear_spin):
        self.k = k = round(2 * nuclear_spin + 1)
        self.s = np.array([np.kron(np.eye(k), s) for s in spin_matrices(0.5)])
        self.f = self.s + [np.kron(i, np.eye(2)) for i in spin_matrices(nuclear_spin)]
        levels, vectors = np.linalg.eigh(sum(f @ f for f in self.f))
        upper = vectors[:, levels > levels.mean()] if k > 2 else vectors[:, 1:]
        upper = upper @ upper.conj().T
        self.blocks = (upper, np.eye(2 * k) - upper)

    def secular(self, matrix):
        return sum(block @ matrix @ block for block in self.blocks)

    def at_temperature(self, p):
        rho = expm(2 * np.arctanh(p) * self.f[0])
        return rho / np.trace(rho)

    def change(self, rho, omega, exchange, kappa, pump=0.0, p=1.0):
        phi = rho / 4 + sum(s @ rho @ s for s in self.s)
        mean = np.einsum("aij,ji->a", self.s, rho).real
        polarised = np.tensordot(4 * exchange * mean + [2 * pump * p, 0, 0], self.s, 1)
        turn = -1j * self.k * omega * (self.s[2] @ rho - rho @ self.s[2])
        return self.secular(turn + (exchange + kappa + pump) * (phi - rho) + phi @ polarised)

    def decay(self, p, times, *rates):
        """⟨S_x + iS_y⟩ after pumping to the polarisation p."""
        size = 2 * self.k
        path = solve_ivp(
            lambda t, y: self.change(y.reshape(size, size), *rates).ravel(),
            (0, times[-1]),
            self.at_temperature(p).astype(complex).ravel(),
            t_eval=times,
            rtol=1e-7,
            atol=1e-10,
        ).y
        return (self.s[0] + 1j * self.s[1]).T.ravel() @ path

    def filter_variance(self, exchange, kappa, pump, n_atoms, information, q, chi):
        """The steady Kalman filter on every operator, whose steady covariance fixes their noise."""
        rho, size = self.at_temperature(pump / (pump + kappa)), 2 * self.k
        units = np.eye(size * size).reshape(-1, size, size)
        hermitian = [self.secular((u + u.T) / 2 + 1j * (u - u.T) / 2) for u in units]
        flat = np.array([(h.real + h.imag).ravel() for h in hermitian])
        kept = null_space(np.vstack([flat - np.eye(size * size), np.eye(size).ravel()]))
        basis = np.tensordot(kept.T, hermitian, 1)

        def coordinates(matrix):
            return np.einsum("aij,ji->a", basis, matrix).real

        def slope(b):
            return (
                self.change(rho + 1e-6 * b, 0, exchange, kappa, pump)
                - self.change(rho - 1e-6 * b, 0, exchange, kappa, pump)
            ) / 2e-6

        a = np.array([coordinates(slope(b)) for b in basis]).T
        steady = np.einsum("aij,bjk,ki->ab", basis, basis, rho).real - np.outer(
            *[coordinates(rho)] * 2
        )
        drift, noise = np.zeros((2, len(a) + 1, len(a) + 1))
        drift[:-1, :-1], drift[-1, -1] = a, -chi
        drift[:-1, -1] = n_atoms**0.5 * coordinates(self.change(rho, 1, 0, 0))
        noise[:-1, :-1], noise[-1, -1] = -(a @ steady + steady @ a.T), q
        reading = np.append(coordinates(self.s[1]), 0)[:, None] * information**0.5
        return solve_continuous_are(drift.T, reading, (noise + noise.T) / 2, np.eye(1))[-1, -1]


# I, A (Hz), g_J and g_I.
ISOTOPES = {
    "K-39": (1.5, 230.8598601e6, 2.00229421, -1.4193489e-4),
    "Rb-85": (2.5, 1011.910813e6, 2.00233113, -2.9364e-4),
    "Rb-87": (1.5, 3417.341305452e6, 2.00233113, -9.951414e-4),
    "Cs-133": (3.5, 2298.1579425e6, 2.00254032, -3.9885395e-4),
}


class AtomInField(Atom):
    """Its Hamiltonian is diagonalised by numbers, and its levels are those that the field mixes."""

    def __init__(self, isotope, tesla):
        spin, constant, g_electron, g_nucleus = ISOTOPES[isotope]
        super().__init__(spin)
        nucleus = self.f - self.s
        self.moment = value("Bohr magneton") / hbar * (g_electron * self.s + g_nucleus * nucleus)
        coupling = 2 * np.pi * constant * (nucleus @ self.s).sum(axis=0)
        energies, states = np.linalg.eigh(coupling + np.tensordot(tesla, self.moment, 1))
        is_upper = energies > 0
        self.blocks = [states[:, own] @ states[:, own].conj().T for own in (is_upper, ~is_upper)]
        energies -= np.where(is_upper, energies[is_upper].mean(), energies[~is_upper].mean())
        self.hamiltonian = states * energies @ states.conj().T

    def rate_of_change(self, rho, exchange=0, kappa=0, pump=0, p=1, wall=0, more_tesla=None):
        energy = self.hamiltonian
        if more_tesla is not None:
            energy = energy + self.secular(np.tensordot(more_tesla, self.moment, 1))
        mixing = wall * (np.eye(len(rho)) / len(rho) - rho)
        turn = -1j * (energy @ rho - rho @ energy)
        return turn + mixing + self.change(rho, 0, exchange, kappa, pump, p)

    def spin(self, p, times, settings, tolerance=1e-8, **options):
        """⟨S⟩ over (time, axis) after pumping to p. settings(t) gives the rates by name."""
        size = 2 * self.k
        path = solve_ivp(
            lambda t, y: self.rate_of_change(y.reshape(size, size), p=p, **settings(t)).ravel(),
            (0, times[-1]),
            self.secular(self.at_temperature(p)).ravel(),
            method="DOP853",
            t_eval=times,
            rtol=tolerance,
            atol=tolerance / 100,
            **options,
        ).y
        return np.einsum("aij,jit->ta", self.s, path.reshape(size, size, -1)).real
