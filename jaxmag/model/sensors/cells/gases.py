"""The constants of the buffer gases.

Rubidium's D₀ are from Pouliot et al. (arXiv 2602.12319); a much-copied 0.19 cm²/s in N₂ is 60 %
higher. The rest is from the tables of Seltzer's thesis and of Happer, Jau and Walker. All are taken
at second hand, and are good to some tens of per cent.
"""

from typing import NamedTuple

from scipy import constants

AMAGAT = constants.atm / (constants.k * constants.zero_Celsius)  # 1/m³
PASCALS = {"Torr": constants.torr, "mbar": constants.bar / 1000}
MASSES = {"N2": 28.0134, "He": 4.0026, "Ne": 20.1797}  # u


class Unconfirmed(float):
    """A figure for which no second source was found."""


class Buffer(NamedTuple):
    """What a gas does to an alkali atom. None is a figure that was not found."""

    destruction: float | None  # the cross-section for the electron's spin, in cm²
    diffusion: float | None  # D₀ at 1 amagat and 273.15 K, in cm²/s
    broadening: float | None  # the full width of the D₁ line, in Hz/amagat


BUFFERS = {
    ("K", "N2"): Buffer(7.5e-23, 0.2, Unconfirmed(18e9)),
    ("K", "He"): Buffer(5e-25, 0.35, Unconfirmed(13e9)),
    ("K", "Ne"): Buffer(Unconfirmed(1e-23), None, None),
    ("Rb", "N2"): Buffer(1.0e-22, 0.116, 17.8e9),
    ("Rb", "He"): Buffer(8.7e-24, 0.29, 18e9),
    ("Rb", "Ne"): Buffer(1.9e-23, 0.19, None),
    ("Cs", "N2"): Buffer(5.5e-22, 0.1, 16e9),
    ("Cs", "He"): Buffer(2.4e-23, Unconfirmed(0.29), 23e9),
    ("Cs", "Ne"): Buffer(None, Unconfirmed(0.15), None),
}
