"""From a record alone to an experiment that describes it, and to the values that were found."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmag.core.messages import quote
from jaxmag.core.rules import POSITIVE, check_value
from jaxmag.jobs.experiment.experiment import Experiment

from .fitting.decay import FEWEST_SAMPLES, NEVER, Decay
from .fitting.detection import NoSignal
from .fitting.doubts import doubts
from .fitting.errors import Errors, Estimate, initial_phase
from .fitting.lines import with_finer_envelope
from .fitting.model import RecordModel
from .fitting.procedure import fit_decay
from .fitting.refinements import wander
from .fitting.regression import splines
from .fitting.regression.terms import Comb
from .settings import MOST_SAMPLES, clear_for_fit, describe_decay

_TURN = 2 * math.pi
_WIDEST_SCALE = 1e70  # the errors need a size's fourth power, which must fit in a float
_ROUNDING = 1e-11  # of an offset, below which the fit's sums lose a signal

_TOO_FAST = "The frequency changes within a few cycles, which the fit takes partly for noise."


class Choices(NamedTuple):
    """The samples [first, end) to use, and the user's `line` and `mains` (Hz)."""

    first: int
    end: int
    line: object
    mains: object

    @property
    def is_whole(self) -> bool:
        return not self.first and self.end >= NEVER


class Fitted(NamedTuple):
    """`found` has a result's attributes, without their prefix."""

    experiment: Experiment
    found: dict[str, Any]
    notes: list[str]
    errors: tuple[dict[str, float], ...] = ()  # the readout, moved by each error that bands need


def _mains_frequencies(mains: object) -> list[float]:
    if isinstance(mains, str) and mains in ("auto", "none"):
        return [50.0, 60.0] if mains == "auto" else []
    if mains is None:
        return []
    try:
        return [check_value("mains", mains, POSITIVE)]
    except ValueError:
        raise ValueError(
            f'mains = {quote(mains)} is not allowed: it must be 50, 60, "none" or "auto".'
        ) from None


def _check_samples(samples: np.ndarray) -> None:
    if len(samples) < FEWEST_SAMPLES:
        raise ValueError(f"A fit needs at least {FEWEST_SAMPLES} samples, but has {len(samples)}.")
    level = np.median(samples)
    deviations = np.abs(samples - level)
    if deviations.max() <= _ROUNDING * abs(level):
        raise ValueError(
            f"The record stays at {level:g}, so it has no oscillation to fit. Check the column, or "
            "subtract that offset."
        )
    size = np.median(deviations[deviations > 0])
    if not 1 / _WIDEST_SCALE < size < _WIDEST_SCALE:
        raise ValueError(
            f"The record varies by about {size:.1g}, which is beyond the range of the fit's "
            "arithmetic. Check how it was read, or give it in another unit."
        )


def _without_padding(values: np.ndarray) -> np.ndarray:
    """A long run of one value at the end was never measured, and would pass for no noise."""
    changes = np.flatnonzero(values[1:] != values[:-1])
    length = changes[-1] + 1 if changes.size else 0
    is_padded = len(values) - length >= FEWEST_SAMPLES
    return values[:length] if is_padded and length >= FEWEST_SAMPLES else values


def _no_signal_message(comb: Comb | None, wanted: float | None, period: float) -> str:
    near = f" near {wanted:g} Hz" if wanted else ""
    opening = f"The record has no oscillation{near} that stands out of its noise"
    if comb is None:
        return f"{opening}, so there is nothing to fit. Check the column."
    mains = comb.angle[0] / (_TURN * period)
    top = comb.harmonics[np.argmax(np.hypot(comb.sine, comb.cosine))]
    return (
        f"{opening}, besides mains hum: {len(comb.harmonics)} harmonics of {mains:.3f} Hz, of "
        f"which the strongest is number {top}, at {top * mains:.1f} Hz. If one of them is your "
        "signal, name it with `line`."
    )


def _run_fit(values: np.ndarray, period: float, choices: Choices) -> Decay:
    wanted = None if choices.line is None else check_value("line", choices.line, POSITIVE)
    if wanted is not None and wanted * period >= 0.5:
        raise ValueError(
            f"line = {wanted:g} Hz is beyond this record's Nyquist frequency, {0.5 / period:g} Hz."
        )
    wanted_angle = None if wanted is None else _TURN * period * wanted
    nominals = [_TURN * period * hertz for hertz in _mains_frequencies(choices.mains)]
    present = np.isfinite(values)
    _check_samples(values[present])
    try:
        return fit_decay(np.where(present, values, np.nan), nominals, wanted_angle)
    except NoSignal as error:
        raise ValueError(_no_signal_message(error.comb, wanted, period)) from None


def _estimate_all(fit: Decay, errors: Errors, period: float) -> dict[str, Estimate]:
    """The arguments of `describe_decay`, but for the phase."""
    assert fit.walk
    finer = with_finer_envelope(fit)
    envelope_errors = Errors(finer) if finer else errors
    return {
        "larmor": errors.estimate_angle().times(1 / period),
        "amplitude": envelope_errors.estimate_amplitude().times(1),
        "offset": errors.estimate_offset().times(1),
        "decay_rate": envelope_errors.estimate_decay_rate().times(1 / period),
        "noise_level": errors.estimate_noise_level().times(1),
        "q": Estimate(fit.walk.q, fit.walk.stderr).times(period**-3),
    }


def _excluded_ranges(fit: Decay, choices: Choices) -> np.ndarray:
    """The ranges [first, end) of the samples that the fit did not use."""
    unused = np.concatenate([np.ones(choices.first, bool), fit.left_out])
    edges = np.flatnonzero(np.diff(unused, prepend=False, append=False)).reshape(-1, 2)
    was_cut = fit.end < len(fit.record)
    end = choices.first + fit.end if was_cut else choices.end
    beyond_end = [[end, NEVER]] if end < NEVER else np.zeros((0, 2))
    return np.concatenate([np.minimum(edges, end), beyond_end])


def _record_model(
    fit: Decay, errors: Errors, own: dict[str, float], period: float, choices: Choices
) -> RecordModel:
    """Relative to the experiment's `own` values, and counted from the record's first sample."""
    line = fit.lines[0]
    initial_wander = float(splines.evaluate(line.wander, line.wander_span, np.array(0.0)))
    rotation = np.exp(1j * (initial_wander - own["phase"]))
    phasor = (line.sine + 1j * line.cosine) * rotation / own["amplitude"]
    signal = line.replace(
        angle=0 * line.angle,
        sine=phasor.real,
        cosine=phasor.imag,
        decay=line.decay - own["decay_rate"] * period,
        wander=np.zeros(1),
        q=0.0,
    )
    baseline = fit.baseline.replace(level=fit.baseline.level - own["offset"])
    background = [baseline if term is fit.baseline else term for term in fit.terms[1:]]
    return RecordModel(
        period=period,
        signal=signal.delay(choices.first),
        background=tuple(term.delay(choices.first) for term in background),
        reflections=fit.noise.reflections,
        excluded=_excluded_ranges(fit, choices),
        unseen=errors.unseen_error() / period,
    )


def _prior_width(fit: Decay, errors: Errors) -> float:
    """A doubt about the frequency at each start (rad a sample) that is far wider than its error.

    A narrower one would count the record twice, and a wider one could let the filter lose lock.
    """
    line = fit.lines[0]
    mean = errors.estimate_angle()
    shots = [errors.estimate_angle(0, shot) for shot in range(len(line.starts))]
    first_phases = splines.evaluate(line.wander, line.wander_span, np.arange(2.0))
    initial_shift = first_phases[1] - first_phases[0] - wander.mean_shift(line)
    for_shots = max(
        3 * abs(shot.value + initial_shift - mean.value) + 20 * shot.stderr for shot in shots
    )
    linewidth = 1 / min(wander.lifetime(errors.regression, line), line.time_constant)
    for_line = min(linewidth, 1e4 * mean.stderr)
    for_walk = 3 * (line.q * line.wander_span / 32) ** 0.5
    return max(for_shots, for_line, for_walk)


def _report(estimates: dict[str, Estimate], duration: float) -> tuple[dict[str, Any], list[str]]:
    """The estimates as a result states them, and a note if the decay time means nothing."""
    rate = estimates["decay_rate"]
    time = 1 / max(rate.value, 1e-3 / duration)  # finite, even if the signal grows
    internal = ("larmor", "decay_rate", "phase")
    found = {name: estimate for name, estimate in estimates.items() if name not in internal}
    found["decay_time"] = Estimate(time, rate.stderr * time**2)
    found["frequency"] = estimates["larmor"].times(1 / _TURN)

    notes = []
    is_insignificant = rate.value < 3 * rate.stderr
    outlasts_record = rate.value * duration < 1
    if is_insignificant and outlasts_record:
        notes.append(
            "The oscillation hardly decays in this record, so its decay time is not determined."
        )
    return _flatten(found), notes


def _flatten(estimates: dict[str, Any]) -> dict[str, Any]:
    """Each estimate, or list of them, as a value and a standard error."""
    found = {}
    for name, estimate in estimates.items():
        value, stderr = estimate if isinstance(estimate, Estimate) else np.transpose(estimate)
        found |= {name: value, f"{name}_stderr": stderr}
    return found


def _describe_rest(fit: Decay, errors: Errors, period: float, origin: float) -> dict[str, Any]:
    """The shots, the other lines, the hum and the spikes. `origin` is the first sample's time."""
    hertz = 1 / (_TURN * period)
    line = fit.lines[0]
    more = {}
    found = {"start": origin + period * line.starts[0], "spikes": int(fit.spikes.sum())}
    shots = range(len(line.starts))
    if len(shots) > 1:
        found["shot_start"] = origin + period * line.starts
        more["shot_frequency"] = [errors.estimate_angle(0, shot).times(hertz) for shot in shots]
    others = range(1, len(fit.lines))
    if others:
        more["other_frequency"] = [errors.estimate_angle(i).times(hertz) for i in others]
        more["other_amplitude"] = [errors.estimate_amplitude(i) for i in others]
    if fit.comb:
        more["mains"] = errors.estimate_mains().times(hertz)
        found["hum_harmonics"] = fit.comb.harmonics
    return found | _flatten(more)


def _chosen_part(values: np.ndarray, choices: Choices) -> tuple[np.ndarray, Choices, list[str]]:
    """The samples to fit, the choices with their true end, and a note if there were too many."""
    chosen = values[choices.first : choices.end]
    notes = []
    if len(chosen) > MOST_SAMPLES:
        notes.append(
            f"The fit and the filter used the first {MOST_SAMPLES:,} samples only. Set `start` for "
            "a later part."
        )
    part = _without_padding(chosen[:MOST_SAMPLES])
    if len(part) < len(chosen):
        choices = choices._replace(end=choices.first + len(part))
    return part, choices, notes


def _first_cycle(values: np.ndarray, choices: Choices, length: int) -> np.ndarray:
    """The samples before the atoms are first pumped again."""
    if not choices.is_whole:
        raise ValueError(
            "A fit with sensor.repump_period takes the whole record: cut it instead of setting "
            "`start` or `stop`."
        )
    return values[:MOST_SAMPLES][:length]


def fit_record(
    experiment: Experiment, values: np.ndarray, choices: Choices, origin: float
) -> list[Fitted]:
    """The models that are worth running a filter with. `origin` is the first sample's time."""
    base = clear_for_fit(experiment)
    period = experiment["readout.sample_period"]
    sensor = base.sensor
    is_repumped = sensor.repump_period is not None
    if sensor.repump_period is None:
        part, choices, notes = _chosen_part(values, choices)
    else:
        cycle_length = int((sensor.repump_period - sensor.dead_time) / period)
        part = _first_cycle(values, choices, cycle_length)
        notes = []

    fit = _run_fit(part, period, choices)
    line = fit.lines[0]
    errors = Errors(fit)
    estimates = _estimate_all(fit, errors, period)
    own = {name: estimate.value for name, estimate in estimates.items()}
    own["phase"] = initial_phase(line)
    own["decay_rate"] = max(own["decay_rate"], 0.0)
    origin += choices.first * period
    rest = _describe_rest(fit, errors, period, origin)
    notes += doubts(fit, errors, period, origin)

    def finish(fitted: Experiment, estimates: dict[str, Estimate], own_notes: list[str]) -> Fitted:
        found, decay_notes = _report(estimates, len(part) * period)
        return Fitted(fitted, found | rest, notes + decay_notes + own_notes)

    options = []
    walks_too_fast = bool(fit.walk and fit.walk.q and not fit.walk.resolved)
    if not is_repumped:
        changes = {
            "field.initial_std": _prior_width(fit, errors) / period,
            "readout.fitted_model": _record_model(fit, errors, own, period, choices).to_text(),
        }
        fitted = base.replace(describe_decay(base, own) | changes)
        options.append(finish(fitted, estimates, [_TOO_FAST] if walks_too_fast else []))

    # The atoms' own filter knows only one shot, which fills the record.
    is_one_whole_shot = choices.is_whole and not line.starts.any()
    if is_repumped or (walks_too_fast and is_one_whole_shot):
        from .physical_fit import fit_physically  # Optax is slow to import

        fitted, better, own_notes = fit_physically(base, values, own)
        if is_repumped and "larmor" not in better:
            own_notes.append(
                "The field changes, so fitted_frequency is that of the first cycle alone."
            )
        options.append(finish(fitted, estimates | better, own_notes))
    return options
