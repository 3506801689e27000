"""What channels have in common: their coherence, and what is left after regression on some."""

import numpy as np
from jaxtyping import Complex, Float

from . import noise
from .noise import Segments, Transforms

_DEPENDENT = 1e-7  # a reference that adds less than this share to the others is one of them
_GLITCH = 10  # times the median power, which noise passes at one frequency in a thousand
_GLITCH_SHARE = 0.25  # of the frequencies


def coherence(
    channels: Float[np.ndarray, "channel time"], segments: Segments, *, robust: bool
) -> Float[np.ndarray, "channel channel frequency"]:
    """The magnitude-squared coherence of each pair, over the segments in which both are whole.

    If it is `robust`, a segment with a glitch counts as not whole.
    """
    each = np.stack([noise.transforms(series, segments).T for series in channels], axis=1)
    is_whole = ~np.isnan(each[0])
    if robust:
        is_whole &= ~np.array([has_glitch(own) for own in each.transpose(1, 2, 0)])
    result = np.empty((len(channels), len(channels), len(each)))
    for place, own in enumerate(each):  # over (channel, segment)
        own = np.where(is_whole, own, 0)
        cross = own @ own.conj().T
        power = noise.power_of(own) @ is_whole.T
        with np.errstate(invalid="ignore"):  # a channel without power has no coherence
            result[:, :, place] = noise.power_of(cross) / (power * power.T)
    return result


class Regression:
    """Least squares on the references at each frequency, over these segments.

    It also takes some of a channel's own noise: one segment's worth for each reference, and a
    little more since the segments overlap. That share is known from the references alone.
    """

    def __init__(self, references: Float[np.ndarray, "reference time"], segments: Segments) -> None:
        self._bases = [_basis(references, segments, prewhitened) for prewhitened in (False, True)]
        self._shares = [_share_left(basis, segments) for basis in self._bases]

    def __call__(self, own: Transforms, prewhitened: bool) -> tuple[Transforms, np.ndarray]:
        basis = self._bases[prewhitened]
        weights = np.einsum("fsr,sf->fr", basis.conj(), own)
        return own - np.einsum("fsr,fr->sf", basis, weights), self._shares[prewhitened]


def _basis(
    references: np.ndarray, segments: Segments, prewhitened: bool
) -> Complex[np.ndarray, "frequency segment reference"]:
    """Orthonormal columns that span the references, and zeros for those that add nothing."""
    each = [noise.transforms(series, segments, prewhitened=prewhitened).T for series in references]
    columns = np.stack(each, axis=-1)
    sizes = np.linalg.norm(columns, axis=1, keepdims=True)  # whatever their units
    basis, singular, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return basis * (singular > _DEPENDENT)[:, None, :]


def _share_left(basis: np.ndarray, segments: Segments) -> np.ndarray:
    """1 − tr(PC)/segments, for the projector P and the segments' correlation C."""
    turn = np.exp(2j * np.pi * segments.frequency * (segments.length // 2))  # from one to the next
    neighbours = np.einsum(
        "fsr,fsr,s->f", basis[:, 1:].conj(), basis[:, :-1], segments.overlaps_next
    )
    taken = np.sum(np.abs(basis) ** 2, axis=(1, 2)) + 2 * noise.OVERLAP * (turn * neighbours).real
    return 1 - taken / len(segments.firsts)


def has_glitch(own: Transforms) -> np.ndarray:
    """For each segment, whether its power lies far above the others' at most frequencies."""
    power = noise.power_of(own)
    is_whole = ~np.isnan(power[:, 0])
    if not is_whole.any():
        return is_whole
    return np.mean(power > _GLITCH * np.median(power[is_whole], axis=0), axis=1) > _GLITCH_SHARE
