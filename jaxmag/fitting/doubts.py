"""What a finished fit warns of, each with its likely cause."""

from collections.abc import Iterator

import numpy as np

from .decay import Decay
from .errors import Errors
from .search import MOST_SHOTS, hides_a_shot

_LARGE_EXCESS = 2.0  # in variance; below it, wider errors say all that there is to say


def doubts(fit: Decay, errors: Errors, period: float, origin: float) -> list[str]:
    """`origin` is the first sample's time."""
    return [*_about_shots(fit, period, origin), *_about_noise(errors)]


def _about_shots(fit: Decay, period: float, origin: float) -> Iterator[str]:
    line = fit.lines[0]
    if len(line.starts) > 2:
        rate = 1 / (period * np.median(np.diff(line.starts)))
        if any(abs(rate / mains - 1) < 0.004 for mains in (50, 60, 100, 120)):
            yield (
                f"The shots repeat at {rate:.4g} Hz, as the mains would. Unless you timed them so, "
                "they are interference that rings the coil."
            )
    if hides_a_shot(line, min(fit.end, len(fit.record))):
        yield (
            "The signal returns between two shots, so a weak shot has probably been missed. The "
            "frequencies and their errors may then be wrong: fit it apart, with `start` and `stop`."
        )
    if fit.shots_left_out:
        yield f"Only the first {MOST_SHOTS} shots were used. Set `start` for the next ones."


def _about_noise(errors: Errors) -> Iterator[str]:
    excess = errors.excess
    if max(excess) > _LARGE_EXCESS:
        # Jitter alone makes the weighted variance three times as large at the crossings.
        cause = (
            "It is largest at the zero crossings, as when the sample clock jitters"
            if excess.crossings > 1.5 * excess.peaks
            else "The model is missing something"
        )
        yield (
            f"Where the signal is strong, the residual is {max(excess) ** 0.5:.2g} times the "
            f"noise. {cause}. The standard errors have been widened to match."
        )
