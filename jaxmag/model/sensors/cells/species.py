"""Gyromagnetic ratios by the name of what precesses."""

import math

from scipy import constants

from jaxmag.core.rules import check_value, choice

from .isotopes import ISOTOPES

_PER_NANOTESLA = 2e9 * math.pi  # from Hz/nT
_SAME_RATIO = 1e-5  # relative, so that a ratio written to five digits is still recognised

# The nuclei are shielded as in water and in the gas. An alkali's is that of its upper level.
_RATIOS = {
    "proton": constants.value("shielded proton gyromag. ratio"),
    "He-3": constants.value("shielded helion gyromag. ratio"),
    "Xe-129": 0.01177674 * _PER_NANOTESLA,
    "electron": constants.value("electron gyromag. ratio"),
} | {name: isotope.gyromagnetic_ratio for name, isotope in ISOTOPES.items()}


def gyromagnetic_ratio_of(species: object) -> float:
    """|γ| in rad/(s·T). Case and the hyphen do not matter."""
    names = {name.replace("-", "").lower(): name for name in _RATIOS}
    name = names.get(str(species).replace("-", "").lower(), species)
    return _RATIOS[check_value("species", name, choice(*_RATIOS))]


def name_species(ratio: float) -> str | None:
    for name, known in _RATIOS.items():
        if math.isclose(known, ratio, rel_tol=_SAME_RATIO):
            return name
    return None
