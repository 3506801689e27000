"""What a finished fit warns of, each with its likely cause."""

from collections.abc import Iterator

import numpy as np

from .decay import Decay
from .errors import Errors
from .refinements.multiplets import blended, revival_count
from .refinements.saturation import harmonics_among, third_harmonic
from .refinements.search import MOST_SHOTS
from .refinements.shots import empty_slots, hides_a_shot, weak_onsets
from .refinements.slips import place_of_slip
from .regression.least_squares import Regression
from .regression.terms import Line

_MOST_LISTED = 5
_LARGE_EXCESS = 2.0  # in variance; below it, wider errors say all that there is to say
# Saturation gives a harmonic of one sign. The other sign counts from a tenth of the amplitude on.
_LARGE_HARMONIC = 0.1 / 3

_MAINS_RATES = (50, 60, 100, 120)  # Hz, also after a rectifier
_MAINS_TOLERANCE = 0.004


def doubts(fit: Decay, errors: Errors, period: float, origin: float) -> list[str]:
    """`origin` is the first sample's time."""
    return [
        *_about_gaps(fit, period),
        *_about_saturation(fit),
        *_about_shots(fit, period, origin),
        *_about_lines(fit, period),
        *_about_slips(fit, period, origin),
        *_about_noise(errors),
    ]


def _about_gaps(fit: Decay, period: float) -> Iterator[str]:
    stride = np.gcd.reduce(np.diff(np.flatnonzero(np.isfinite(fit.record))))
    if stride > 1 and fit.wanted is None:
        yield (
            f"Only one sample in {stride} is present, so the frequency cannot be told from its "
            f"aliases at a sample rate of {1 / (stride * period):.6g} Hz. Choose one with `line`."
        )


def _about_saturation(fit: Decay) -> Iterator[str]:
    on_rails = int(fit.rails.reached_by(fit.record).sum())
    if on_rails:
        levels = " and ".join(f"{rail:.6g}" for rail in fit.rails if np.isfinite(rail))
        if fit.clipped.any():
            outcome = "They were left out, so the amplitude and the decay time rest on the others"
        else:
            outcome = "Too few others are left, so the amplitude and the decay time are wrong"
        yield (
            f"The record is clipped: {on_rails} samples sit on a rail, at {levels}. {outcome}. "
            "Lower the gain."
        )
        return
    rest = fit.isolate(*harmonics_among(fit.lines, len(fit.record))).louder(fit.excess)
    harmonic = third_harmonic(rest, fit.lines[0])
    if harmonic.real > 0 or abs(harmonic) > _LARGE_HARMONIC:
        yield (
            f"The signal has a third harmonic of {100 * abs(harmonic):.2g} %, as when an amplifier "
            f"saturates. If so, the amplitude and the decay time are wrong by some "
            f"{300 * abs(harmonic):.2g} %. Lower the gain, or set a later `start`."
        )


def _about_shots(fit: Decay, period: float, origin: float) -> Iterator[str]:
    line = fit.lines[0]
    if line.is_train:
        rate = 1 / (period * np.median(np.diff(line.starts)))
        if any(abs(rate / mains - 1) < _MAINS_TOLERANCE for mains in _MAINS_RATES):
            yield (
                f"The shots repeat at {rate:.4g} Hz, as the mains would. Unless you timed them so, "
                "they are interference that rings the coil."
            )
    if hides_a_shot(line, min(fit.end, len(fit.record))):
        yield (
            "The signal returns between two shots, so a weak shot has probably been missed. The "
            "frequencies and their errors may then be wrong: fit it apart, with `start` and `stop`."
        )
    else:
        yield from _about_missed_shots(fit, period, origin)
    if fit.shots_left_out:
        yield f"Only the first {MOST_SHOTS} shots were used. Set `start` for the next ones."


def _about_missed_shots(fit: Decay, period: float, origin: float) -> Iterator[str]:
    missed = _missed_starts(fit)
    if not missed:
        return
    times = ", ".join(f"{origin + period * start:.4g}" for start in missed[:_MOST_LISTED])
    more = ", …" if len(missed) > _MOST_LISTED else ""
    count = "1 weak shot was" if len(missed) == 1 else f"{len(missed)} weak shots were"
    yield (
        f"It seems that {count} not fitted, near {times}{more} s. The results are those of "
        f"the other {len(fit.lines[0].starts)}. Fit a weak shot apart, with `start` and `stop`."
    )


def _missed_starts(fit: Decay) -> list[int]:
    """Of shots that the model lacks, as one does that is too faint or comes before the first."""
    line = fit.lines[0]
    alone = fit.isolate(line)
    early = alone.k < line.starts[0]
    values = alone.values.copy()
    if np.isfinite(fit.record[early]).any():
        hum = fit.comb.value(alone.k[early]) if fit.comb else 0.0
        values[early] = np.where(fit.spikes[early], np.nan, fit.record[early] - hum)
        values[early] -= np.nanmedian(values[early])
    known = line.value(alone.k) * ~early
    regression = Regression(values, fit.noise).louder(fit.excess)
    seen = [onset.start for onset in weak_onsets(regression, line, known)]
    return sorted(seen + empty_slots(regression, line, seen))


def _in_hertz(lines: list[Line], period: float) -> str:
    frequencies = sorted(line.angle.mean() / (2 * np.pi * period) for line in lines)
    return ", ".join(f"{frequency:.6g}" for frequency in frequencies) + " Hz"


def _about_lines(fit: Decay, period: float) -> Iterator[str]:
    line = fit.lines[0]
    near = blended(fit.lines, len(fit.record))
    if fit.rivals:
        yield (
            f"Steady lines at {_in_hertz(fit.rivals, period)} fit this record about as well. If it "
            "holds those, the frequency and the decay time are only those of their sum."
        )
    elif near:
        yield (
            f"The lines at {_in_hertz([line, *near], period)} overlap, so other sets of lines may "
            "fit as well. The frequency and the decay time are less certain than their errors say."
        )
    elif line.q and revival_count(line) > 1:
        yield (
            "The envelope beats while the frequency changes. The record may hold several lines "
            "that the fit could not separate, or the fit may have slipped by a cycle. The "
            "frequency and the decay time can then be wrong by far more than their errors."
        )


def _about_slips(fit: Decay, period: float, origin: float) -> Iterator[str]:
    line = fit.lines[0]
    burst = place_of_slip(fit.residual, line) if line.q else None
    if burst is not None:
        yield (
            f"Near {origin + period * burst:.3g} s the fit does not follow the changing frequency, "
            "and may have slipped by a cycle. The frequency can then be wrong by far more than its "
            "error: set `stop` before that time."
        )


def _about_noise(errors: Errors) -> Iterator[str]:
    excess = errors.excess
    if max(excess) > _LARGE_EXCESS:
        # Jitter alone makes the weighted variance three times as large at the crossings.
        if excess.crossings > 1.5 * excess.peaks:
            cause = "It is largest at the zero crossings, as when the sample clock jitters"
        else:
            cause = "The model is missing something"
        yield (
            f"Where the signal is strong, the residual is {max(excess) ** 0.5:.2g} times the "
            f"noise. {cause}. The standard errors have been widened to match."
        )
