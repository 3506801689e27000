"""The constants of the alkali atoms, each with its source and how well it is known.

All are taken at second hand, from the tables that are named.
"""

from typing import NamedTuple

from scipy import constants

BOHR_FREQUENCY = constants.value("Bohr magneton") / constants.hbar  # µ_B/ħ in rad/(s·T)


class Element(NamedTuple):
    # Cross-sections (cm²) from the tables of Seltzer's thesis and of Happer, Jau and Walker.
    # Sources differ by 20 % on spin exchange, and by some tens of per cent on spin destruction.
    exchange: float
    destruction: float
    # (A, B) in log₁₀(p/Torr) = A − B/T, after Alcock, Itkin and Horrigan, who claim 5 %.
    liquid: tuple[float, float]
    solid: tuple[float, float]
    melting_point: float  # K
    # The D lines, from the data sheets of Steck and of Tiecke. The strength is good to 1 %.
    wavelength: float  # of D₁, in m
    oscillator_strength: float
    fine_structure: float  # from D₁ to D₂, in Hz


ELEMENTS = {
    "K": Element(1.8e-14, 1e-18, (7.283, 4453), (7.842, 4646), 336.5, 770.11e-9, 0.333, 1.730e12),
    "Rb": Element(
        1.9e-14, 1.6e-17, (7.193, 4040), (7.738, 4215), 312.5, 794.98e-9, 0.342, 7.123e12
    ),
    "Cs": Element(2.1e-14, 2e-16, (7.046, 3830), (7.592, 3999), 301.6, 894.59e-9, 0.344, 16.61e12),
}


class Isotope(NamedTuple):
    """From the same data sheets. A and g_J are good to seven digits or more, and g_I to five."""

    symbol: str
    nuclear_spin: float
    mass: float  # u
    hyperfine_constant: float  # A of the ground state, in Hz
    g_electron: float  # g_J
    g_nucleus: float  # g_I, in Bohr magnetons

    @property
    def element(self) -> Element:
        return ELEMENTS[self.symbol]

    @property
    def k(self) -> int:
        return round(2 * self.nuclear_spin + 1)

    @property
    def hyperfine_splitting(self) -> float:
        """In Hz."""
        return self.hyperfine_constant * self.k / 2

    @property
    def gyromagnetic_ratio(self) -> float:
        """Of the upper hyperfine level, in rad/(s·T)."""
        g_upper = self.g_nucleus + (self.g_electron - self.g_nucleus) / self.k
        return g_upper * BOHR_FREQUENCY


ISOTOPES = {
    "K-39": Isotope("K", 1.5, 38.9637, 230.8598601e6, 2.00229421, -1.4193489e-4),
    "Rb-85": Isotope("Rb", 2.5, 84.9118, 1011.910813e6, 2.00233113, -2.9364e-4),
    "Rb-87": Isotope("Rb", 1.5, 86.9092, 3417.341305452e6, 2.00233113, -9.951414e-4),
    "Cs-133": Isotope("Cs", 3.5, 132.9055, 2298.1579425e6, 2.00254032, -3.9885395e-4),
}

# Natural rubidium runs as its commoner isotope.
NATURAL_RUBIDIUM = "Rb"
SHARE_OF_RUBIDIUM_85 = 0.7217
