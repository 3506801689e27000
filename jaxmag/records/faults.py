"""Channels that are dead, constant or clipped."""

from collections.abc import Sequence

import numpy as np

from .channels import listed

_FEWEST_LEVELS = 16  # with fewer, it is a trigger or a switch, which lives on its extremes
_FEWEST_CLIPPED = 8  # samples
_LEAST_CLIPPED = 1e-4  # of the samples
# Samples at an extreme over those at the next value. A quantised sine has up to 2.4.
_PILE_UP = 4
_COUNTED = 2**16  # samples, among which the levels are counted

DEAD = "hold no values"
CONSTANT = "are constant"
CLIPPED = "are clipped, which adds harmonics and hides noise"


def fault_of(values: np.ndarray) -> str | None:
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if np.isnan(low):
        return DEAD
    if low == high:
        return CONSTANT
    if not (_piles_up(values, high) or _piles_up(-values, -low)):
        return None
    levels = np.unique(values[:: len(values) // _COUNTED + 1])
    return CLIPPED if len(levels) >= _FEWEST_LEVELS else None


def _piles_up(values: np.ndarray, top: float) -> bool:
    count = np.count_nonzero(values == top)
    if count < max(_FEWEST_CLIPPED, _LEAST_CLIPPED * len(values)):
        return False
    below = values[values < top]
    return bool(count > _PILE_UP * np.count_nonzero(below == below.max()))


def explain_faults(names: Sequence[str], faults: Sequence[str | None]) -> list[str]:
    notes = []
    for fault in (DEAD, CONSTANT, CLIPPED):
        faulty = [name for name, own in zip(names, faults, strict=True) if own == fault]
        if faulty:
            notes.append(f"These channels {fault}: {listed(faulty)}.")
    return notes
