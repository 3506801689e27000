"""A walk that has lost its signal, by a cycle or for good, and how it is found again."""

import math

import numpy as np

from jaxmag.jobs.track.fitting.regression import splines
from jaxmag.jobs.track.fitting.regression.least_squares import Regression
from jaxmag.jobs.track.fitting.regression.terms import Line

from . import wander

_BY_CHANCE = 1e-4  # of a record's noise looking like a slip
_SLIP_SHARE = 0.03  # of the line's power in a frame; a slip leaves about twice it, while it lasts
_SHORTEST_FRAME = 16
_BAND = 10.0  # the noise's power at the line, over its median
_FADING = 2.5  # in variance, between halves; a narrow band's scatters by a third
_HOPS = 4  # frames of the spectrogram that begin within one frame's length
_VISIBLE = 4.0  # a cell's power over the noise's, above which the ridge counts as signal


def _frame_length(q: float, size: int) -> int:
    """In a frame of this length the frequency walks by a third of the resolution."""
    length = (2 * np.pi / 3) ** (2 / 3) / q ** (1 / 3)
    return int(max(min(length, size / 8), _SHORTEST_FRAME))


def widest_walk(size: int) -> float:
    """The q to assume where none is known, for which a frame is a thirty-second of the record."""
    return (2 * np.pi / 3) ** 2 / (size / 32) ** 3


def is_in_noise(residual: Regression, line: Line) -> bool:
    """Whether the noise has a band at the line that fades, as a coil's does not."""
    noise = residual.noise
    early, late = np.array_split(residual.values[residual.present], 2)
    banded = noise.power_at(line.angle.mean()) > _BAND * noise.median_power
    return bool(banded and np.var(early) > _FADING * np.var(late))


def _spectrogram(white: np.ndarray, length: int, padding: int = 1) -> np.ndarray:
    """The power over frames and angles, which is 1 for white noise of unit size.

    SciPy has this too, but `scipy.signal` is slow to import.
    """
    window = np.hanning(length)
    padded = np.pad(white, length // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, length)[:: length // _HOPS]
    return np.abs(np.fft.rfft(frames * window, padding * length)) ** 2 / (window @ window)


def place_of_slip(residual: Regression, line: Line) -> int | None:
    """The first sample near which the residual has a passing tone that rivals the line itself."""
    length = _frame_length(line.q, len(residual.k))
    power = _spectrogram(residual.whiten(residual.values), length, 2)
    own = _spectrogram(residual.whiten(line.value(residual.k)), length, 2).max(axis=1)
    # Neither a click, which fills its frame, nor a steady tone, which fills its row, is a slip.
    in_frame = np.median(power, axis=1, keepdims=True)
    # Noise's power is exponential, with its quartile at ln(4/3) and its median at ln 2 of the mean.
    in_row = np.quantile(power, 0.25, axis=0) * math.log(2) / math.log(4 / 3)
    noise = np.maximum(in_frame, in_row) / math.log(2)
    clear = power > math.log(power.size / _BY_CHANCE) * np.maximum(noise, 1)
    angles = np.linspace(0, np.pi, power.shape[1])
    walked = math.sqrt(line.q * len(residual.k))  # the standard deviation at the record's end
    reach = 4 * walked + 4 * np.pi / length
    near = np.abs(angles - line.angle.mean()) < reach
    large = power > _SLIP_SHARE * own[:, None]
    slipped = np.flatnonzero((clear & near & large).any(axis=1))
    return int(slipped[0]) * (length // _HOPS) if slipped.size else None


def _likeliest_path(scores: np.ndarray, spread: float) -> np.ndarray:
    """Viterbi's method: a bin for each frame, where the steps are normal with this spread."""
    steps = np.arange(-math.ceil(5 * spread), math.ceil(5 * spread) + 1)
    bins = np.arange(scores.shape[1])
    sources = np.clip(bins[:, None] + steps, 0, bins[-1])
    total = scores[0]
    origins = []
    for score in scores[1:]:
        options = total[sources] - (steps / spread) ** 2 / 2
        origins.append(sources[bins, options.argmax(axis=1)])
        total = options.max(axis=1) + score
    path = [int(np.argmax(total))]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])


def _ridge(white: np.ndarray, q: float) -> tuple[np.ndarray, np.ndarray]:
    """Ages and angles along the spectrogram's ridge, for as long as it stands out of the noise."""
    length = _frame_length(q, len(white))
    hop = length // _HOPS
    power = _spectrogram(white, length, 4)
    bin_width = 2 * np.pi / (4 * length)
    bins_per_hop = max(math.sqrt(q * hop) / bin_width, 1.0)
    path = _likeliest_path(np.log1p(power), bins_per_hop)
    heights = power[np.arange(len(path)), path]
    count = np.argmax(np.cumsum(heights - _VISIBLE)) + 1
    return hop * np.arange(count), bin_width * path[:count]


def start_earlier(regression: Regression, line: Line) -> Line | None:
    """The line from an earlier sample on, if the values hold it there too.

    Its beats with hum can pass for its start, and the mean frequency then lacks its loudest part.
    """
    (start,) = line.starts
    # What the wander adds to the angle at the start. The line is continued backwards at that rate.
    turn = np.diff(splines.evaluate(line.wander, line.wander_span, np.arange(2.0)))[0]
    lead = np.arange(start) - start
    before = complex(*line.phasor_at(np.array(start))) * np.exp(1j * (line.angle + turn) * lead)
    early = Regression(regression.values[:start], regression.noise)
    gains = early.whiten(early.values) ** 2 - early.whiten(early.values - before.imag) ** 2
    totals = np.cumsum(gains[::-1])
    shift = int(np.argmax(totals)) + 1
    if shift < _SHORTEST_FRAME or totals.max() < regression.clear_gain:
        return None

    def extend(spline: np.ndarray, span: float, slope: float) -> np.ndarray:
        ages = np.linspace(-shift, span, 4 * len(spline))
        values = splines.evaluate(spline, span, ages) + slope * np.minimum(ages, 0)
        return splines.approximate(len(spline), span + shift, ages + shift, values)

    phasor = (line.sine + 1j * line.cosine) * np.exp((line.decay - 1j * line.angle) * shift)
    moved = line.replace(starts=line.starts - shift, sine=phasor.real, cosine=phasor.imag)
    if not line.is_exponential:
        shape = extend(line.shape, line.shape_span, 0.0)
        moved = moved.replace(shape=shape, shape_span=line.shape_span + shift)
    phase = extend(line.wander, line.wander_span, turn)
    return wander.with_wander(moved, phase, line.wander_span + shift)


def relock(regression: Regression, line: Line) -> Line:
    """The line with its phase followed anew, from the ridge of its first shot's spectrogram.

    A free amplitude on a steady carrier has only its knots' bandwidth, which a walk can leave.
    """
    end = line.starts[1] if len(line.starts) > 1 else None
    white = regression.whiten(regression.values)[line.starts[0] : end]
    if len(white) < 4 * _SHORTEST_FRAME:
        return line
    times, angles = _ridge(white, line.q)
    span = float(times[-1])
    intervals = min(len(times) // 2, int(wander.most_intervals(line, span)))
    if intervals < 2:
        return line
    ages = np.linspace(0, span, 4 * intervals + 1)
    phase = np.cumsum(np.interp(ages, times, angles) - line.angle[0]) * ages[1]
    guide = line.replace(
        decay=np.zeros(1),
        shape=np.ones(1),
        wander=splines.approximate(intervals + 3, span, ages, phase),
        wander_span=span,
    )
    trial = wander.fit_amplitude(regression, guide, span, intervals, finest=True)
    return wander.follow_phase(regression, guide, trial)
