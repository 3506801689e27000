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
from .fitting.errors import Errors, Estimate, find_phase
from .fitting.model import RecordModel
from .fitting.procedure import fit_decay
from .fitting.refinements import wander
from .fitting.regression import splines
from .settings import MOST_SAMPLES, clear_for_fit, describe_decay

_TURN = 2 * math.pi
_WIDEST_SCALE = 1e70  # the errors need a size's fourth power, which must fit in a float
_ROUNDING = 1e-11  # of an offset, below which the fit's sums lose a signal


class Choices(NamedTuple):
    """The samples [first, end) to use, and the user's `line` and `mains` (Hz)."""

    first: int
    end: int
    line: object
    mains: object


class Fitted(NamedTuple):
    """`found` has a result's attributes, without their prefix."""

    experiment: Experiment
    found: dict[str, Any]
    notes: list[str]
    offset_stderr: float = 0.0  # if the bands must allow for it


def _list_mains(mains: object) -> list[float]:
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
    return values[:length] if FEWEST_SAMPLES <= length <= len(values) - FEWEST_SAMPLES else values


def _run_fit(values: np.ndarray, period: float, choices: Choices) -> Decay:
    wanted = None if choices.line is None else check_value("line", choices.line, POSITIVE)
    if wanted is not None and wanted * period >= 0.5:
        raise ValueError(
            f"line = {wanted:g} Hz is beyond this record's Nyquist frequency, {0.5 / period:g} Hz."
        )
    nominals = [_TURN * period * hertz for hertz in _list_mains(choices.mains)]
    _check_samples(values[np.isfinite(values)])
    try:
        return fit_decay(values, nominals, wanted and _TURN * period * wanted)
    except NoSignal as nothing:
        near = f" near {wanted:g} Hz" if wanted else ""
        message = f"The record has no oscillation{near} that stands out of its noise"
        if (comb := nothing.comb) is None:
            raise ValueError(f"{message}, so there is nothing to fit. Check the column.") from None
        mains, top = (
            comb.angle[0] / (_TURN * period),
            comb.harmonics[np.argmax(np.hypot(comb.sine, comb.cosine))],
        )
        raise ValueError(
            f"{message}, besides mains hum: {len(comb.harmonics)} harmonics of {mains:.3f} Hz, of "
            f"which the strongest is number {top}, at {top * mains:.1f} Hz. If one of them is your "
            "signal, name it with `line`."
        ) from None


def _estimate_all(fit: Decay, errors: Errors, period: float) -> dict[str, Estimate]:
    """The arguments of `describe_decay`, but for the phase."""
    assert fit.walk
    envelope = Errors(finer) if (finer := fit.refine_envelope()) else errors
    scaled = {
        "larmor": (errors.estimate_angle(), 1 / period),
        "amplitude": (envelope.estimate_amplitude(), 1),
        "offset": (errors.estimate_offset(), 1),
        "decay_rate": (envelope.estimate_decay_rate(), 1 / period),
        "noise_level": (errors.estimate_noise_level(), 1),
        "q": (Estimate(fit.walk.q, fit.walk.stderr), period**-3),
    }
    return {name: estimate.times(factor) for name, (estimate, factor) in scaled.items()}


def _learn(
    fit: Decay, own: dict[str, float], period: float, choices: Choices, unseen: float
) -> RecordModel:
    """Relative to the experiment's settings, and counted from the record's first sample."""
    line, first = fit.lines[0], choices.first
    start = float(splines.evaluate(line.wander, line.wander_span, np.array(0.0)))
    phasor = (line.sine + 1j * line.cosine) * np.exp(1j * (start - own["phase"])) / own["amplitude"]
    signal = line.replace(
        angle=0 * line.angle,
        sine=phasor.real,
        cosine=phasor.imag,
        decay=line.decay - own["decay_rate"] * period,
        wander=np.zeros(1),
        q=0.0,
    )
    baseline = fit.baseline.replace(level=fit.baseline.level - own["offset"])
    background = tuple((baseline if t is fit.baseline else t).delay(first) for t in fit.terms[1:])
    out = np.concatenate([np.ones(first, bool), fit.spikes | fit.skipped])
    edges = np.flatnonzero(np.diff(out, prepend=False, append=False)).reshape(-1, 2)
    end = first + fit.end if fit.end < len(fit.record) else choices.end
    ended = [[end, NEVER]] if end < NEVER else np.zeros((0, 2))
    excluded = np.concatenate([np.minimum(edges, end), ended])
    return RecordModel(
        period, signal.delay(first), background, fit.noise.reflections, excluded, unseen / period
    )


def _find_prior(fit: Decay, errors: Errors) -> float:
    """A doubt about the frequency at each start (rad a sample) that is far wider than its error."""
    line, mean = fit.lines[0], errors.estimate_angle()
    shots = [errors.estimate_angle(0, shot) for shot in range(len(line.starts))]
    start = splines.evaluate(line.wander, line.wander_span, np.arange(2.0))
    moved = start[1] - start[0] - wander.find_mean_shift(line)
    widest = max(3 * abs(shot.value + moved - mean.value) + 20 * shot.stderr for shot in shots)
    width = 1 / min(wander.find_lifetime(errors.regression, line), 1 / max(line.decay[0], 1e-300))
    return max(widest, min(width, 1e4 * mean.stderr), 3 * (line.q * line.wander_span / 32) ** 0.5)


def _report(estimates: dict[str, Estimate], length: float) -> tuple[dict[str, Any], list[str]]:
    found, rate, notes = dict(estimates), estimates["decay_rate"], []
    time = 1 / max(rate.value, 1e-3 / length)
    found["decay_time"] = Estimate(time, rate.stderr * time**2)
    found["frequency"] = found["larmor"].times(1 / _TURN)
    if rate.value < 3 * rate.stderr and rate.value * length < 1:
        notes.append(
            "The oscillation hardly decays in this record, so its decay time is not determined."
        )
    hidden = ("larmor", "decay_rate", "phase")
    return _flatten({name: x for name, x in found.items() if name not in hidden}), notes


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
    if len(shots := range(len(line.starts))) > 1:
        found["shot_start"] = origin + period * line.starts
        more["shot_frequency"] = [errors.estimate_angle(0, shot).times(hertz) for shot in shots]
    if others := range(1, len(fit.lines)):
        more["other_frequency"] = [errors.estimate_angle(i).times(hertz) for i in others]
        more["other_amplitude"] = [errors.estimate_amplitude(i) for i in others]
    if fit.comb:
        more["mains"], found["hum_harmonics"] = (
            errors.estimate_mains().times(hertz),
            fit.comb.harmonics,
        )
    return found | _flatten(more)


def fit_record(
    experiment: Experiment, values: np.ndarray, choices: Choices, origin: float
) -> list[Fitted]:
    """The models that are worth running a filter with. `origin` is the first sample's time."""
    base, period = clear_for_fit(experiment), experiment["readout.sample_period"]
    sensor, part = (
        base.sensor,
        values[choices.first : min(choices.end, choices.first + MOST_SAMPLES)],
    )
    notes = []
    if sensor.repump_period is not None:
        if choices.first or choices.end < NEVER:
            raise ValueError(
                "A fit with sensor.repump_period takes the whole record: cut it instead of setting "
                "`start` or `stop`."
            )
        part = part[: int((sensor.repump_period - sensor.dead_time) / period)]
    elif len(part) < len(values[choices.first : choices.end]):
        notes.append(
            f"The fit and the filter used the first {MOST_SAMPLES:,} samples only. Set `start` for "
            "a later part."
        )
        choices = choices._replace(end=choices.first + len(part))
    measured = _without_padding(part)
    if sensor.repump_period is None and len(measured) < len(part):
        part = measured
        choices = choices._replace(end=choices.first + len(part))
    fit = _run_fit(np.where(np.isfinite(part), part, np.nan), period, choices)
    errors, line = Errors(fit), fit.lines[0]
    estimates, length = _estimate_all(fit, errors, period), len(part) * period
    own = {name: estimate.value for name, estimate in estimates.items()} | {
        "phase": find_phase(line)
    }
    own["decay_rate"] = max(own["decay_rate"], 0.0)
    origin += choices.first * period
    rest = _describe_rest(fit, errors, period, origin)
    notes += doubts(fit, errors, period, origin)

    def finish(fitted: Experiment, estimates: dict[str, Estimate], own_notes: list[str]) -> Fitted:
        found, decays = _report(estimates, length)
        return Fitted(fitted, found | rest, notes + decays + own_notes)

    options, unresolved = [], bool(fit.walk and fit.walk.q and not fit.walk.resolved)
    if sensor.repump_period is None:
        model = _learn(fit, own, period, choices, errors.find_unseen_error())
        changes = {
            "field.initial_std": _find_prior(fit, errors) / period,
            "readout.fitted_model": model.to_text(),
        }
        fast = "The frequency changes within a few cycles, which the fit takes partly for noise."
        options.append(
            finish(
                base.replace(describe_decay(base, own) | changes), estimates, [fast] * unresolved
            )
        )
    if not options or (
        unresolved and not (choices.first or choices.end < NEVER or line.starts.any())
    ):
        from .physical_fit import fit_physically  # Optax is slow to import

        fitted, better, unfinished = fit_physically(base, values, own)
        if sensor.repump_period is not None and "larmor" not in better:
            unfinished.append(
                "The field changes, so fitted_frequency is that of the first cycle alone."
            )
        options.append(finish(fitted, estimates | better, unfinished))
    return options
