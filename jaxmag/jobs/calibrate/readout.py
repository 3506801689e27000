"""A readout's gain and offset, from the filter's likelihood of a record."""

import math
from typing import NamedTuple

import numpy as np

from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.jobs.simulate.pure import sample_trajectory
from jaxmag.jobs.track.fit import Fitted
from jaxmag.jobs.track.pieces import Oscillation, fit_piecewise, piece_length
from jaxmag.jobs.track.settings import MOST_SAMPLES, wrap
from jaxmag.jobs.tune.parameters import Parameter
from jaxmag.model.axes import larmor_frequency
from jaxmag.model.controllers.hooks import drives_coil
from jaxmag.model.fields.hooks import static_field
from jaxmag.model.model import Model, resolve
from jaxmag.model.sensors.atoms.diffusion import pump_mean, response_of
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import running_sensor
from jaxmag.model.sensors.vector import has_three_axes
from jaxmag.model.settings.beliefs import resolve_beliefs

from .errors import covariance_of
from .likelihood import explain_unfinished
from .search import Optimum, Search

_AT_A_PULSE = 0.3  # rad; a short piece of a record gives its phase better than this
_CLEAR_SIGNAL = 8  # amplitude over noise, at which that holds by three standard deviations
_COMPARED_SAMPLES = 1024
_USUAL_MISFIT = 0.6  # z²/2 of a sample, which is ½ if a filter explains all but the noise


def _response(sensor: Sensor) -> float:
    running = running_sensor(sensor)
    return float(response_of(running, pump_mean(running), 0.0))


def _believed_larmor(experiment: Experiment) -> float:
    return float(larmor_frequency(static_field(resolve_beliefs(experiment).field)))


def _spin_phase(sensor: Sensor, signal: Oscillation) -> float:
    """The angle of the spin at the record's start. A sample lags by half its period."""
    inversion = math.pi if _response(sensor) < 0 else 0.0
    return (signal.phase - signal.angle / 2 + inversion) / sensor.harmonic


class Guess(NamedTuple):
    """Where the search starts, in the record's unit. `phase` is None unless it is to be found."""

    gain: float
    offset: float
    noise: float
    phase: float | None

    def parameters(self, *, gain: bool, offset: bool) -> list[Parameter]:
        """Those that are to be found."""
        wanted = []
        if gain:
            wanted.append(Parameter("readout.gain", self.gain, True, 0.0, math.inf))
        if offset:
            wanted.append(_linear("readout.offset", self.offset, self.noise))
        if self.phase is not None:
            wanted.append(_linear("readout.phase", self.phase, 1.0))
        return wanted


def _linear(name: str, start: float, step: float) -> Parameter:
    return Parameter(name, start, False, -math.inf, math.inf, step=step)


def guess_readout(experiment: Experiment, values: np.ndarray) -> Guess:
    readout = experiment.readout
    period = readout.sample_period or math.nan
    belief = resolve_beliefs(experiment).sensor
    head = values[:MOST_SAMPLES]
    known = head[np.isfinite(head)] if np.isfinite(head).any() else values[np.isfinite(values)]
    offset = float(known.mean())
    noise = float(known.std())  # in lock, the record is mostly shot noise
    if not noise > 0:
        raise ValueError(
            "The record is constant: it has no oscillation, and no noise to find its gain from."
        )
    model = resolve(experiment)
    if experiment.cells.names or has_three_axes(model.belief.sensor) or model.modulation.tones:
        return _guess_from_belief(model, values)
    phase = None
    is_pulsed = belief.pump_duty is not None
    if is_pulsed or not drives_coil(experiment.control):  # then it is mostly signal
        angle = belief.harmonic * _believed_larmor(experiment) * period
        local = fit_piecewise(values[:MOST_SAMPLES], angle)
        if local:
            offset = local.offset
            noise = local.noise
            phase = _spin_phase(belief, local)
    # A filter that starts at a wrong phase misreads its first samples, which would bias the gain.
    needs_phase = readout.phase is None and (is_pulsed or belief.kind == "orientation")
    return Guess(
        noise * math.sqrt(period / belief.efficiency) if readout.gain is None else readout.gain,
        offset if readout.offset is None else readout.offset,
        noise,
        phase if needs_phase else None,
    )


def _guess_from_belief(model: Model, values: np.ndarray) -> Guess:
    """The record has about the mean and the spread of one that the believed atoms would give."""
    count = min(len(values), _COMPARED_SAMPLES)
    believed = model.as_believed()
    expected = np.asarray(sample_trajectory(believed, count).photocurrent).reshape(count, -1)
    given, expected = (x[count // 2 : count] for x in (values.reshape(len(values), -1), expected))
    spread = math.sqrt(np.nanvar(given, axis=0).mean())
    readout = model.readout
    gain = readout.gain or spread / math.sqrt(np.nanvar(expected, axis=0).mean())
    offset = float(np.nanmean(given) - gain * np.nanmean(expected))
    return Guess(gain, offset if readout.offset is None else readout.offset, spread, None)


def _oscillation_at_start(experiment: Experiment, values: np.ndarray) -> Oscillation | None:
    turn = _believed_larmor(experiment) * experiment["readout.sample_period"]
    angle = resolve_beliefs(experiment).sensor.harmonic * turn
    return fit_piecewise(values[: 2 * piece_length(angle, len(values))], angle)


def explain_late_start(experiment: Experiment, values: np.ndarray) -> list[str]:
    """For a pulsed pump without `readout.phase`, whose wrong timing would pass for a field."""
    start = _oscillation_at_start(experiment, np.sign(experiment["readout.gain"]) * values)
    if start is None or start.amplitude < _CLEAR_SIGNAL * start.noise:
        return []
    belief = resolve_beliefs(experiment).sensor
    phase = wrap(belief.harmonic * _spin_phase(belief, start)) / belief.harmonic
    if abs(belief.harmonic * phase) < _AT_A_PULSE:
        return []
    return [
        f"The spin starts {phase:.2g} rad from where a pulse of the pump leaves it, but the record "
        "is taken to start at the centre of one. That passes for a field. Set readout.phase."
    ]


def _gain_at_start(experiment: Experiment, values: np.ndarray) -> float | None:
    """From the signal of freshly pumped atoms, since the pulses' harmonics pass for noise."""
    start = _oscillation_at_start(experiment, values)
    if start is None:
        return None
    belief = resolve_beliefs(experiment).sensor
    signal = abs(_response(belief)) / belief.harmonic * np.sinc(start.angle / math.tau)
    return start.amplitude / abs(float(belief.responsivity) * signal)


def find_readout(experiment: Experiment, values: np.ndarray, control: np.ndarray | None) -> Fitted:
    """The experiment with the readout's gain and offset found, where they are not set."""
    guess = guess_readout(experiment, values)
    belief = resolve_beliefs(experiment).sensor
    if guess.phase is None:
        return _maximise(experiment, values, control, guess)[0]
    candidates = []
    if belief.pump_duty is not None and abs(wrap(belief.harmonic * guess.phase)) < _AT_A_PULSE:
        # It may start with the pump, from a known state, which suits the filter best.
        pumped = experiment.replace({"readout.phase": 0.0})
        gain = experiment.readout.gain or _gain_at_start(pumped, values) or guess.gain
        found, misfit = _maximise(pumped, values, control, guess._replace(gain=gain, phase=None))
        shot_noise = math.sqrt(belief.efficiency / experiment["readout.sample_period"])
        if misfit < _USUAL_MISFIT + math.log(min(abs(gain) * shot_noise, guess.noise)):
            return found
        candidates.append((found, misfit))
    # The amplitude stays as open as it is under an unknown phase.
    unknown = experiment.replace({"filter.sensor.n_atoms_std": belief.n_atoms})
    candidates.append(_maximise(unknown, values, control, guess))
    return min(candidates, key=lambda candidate: candidate[1])[0]


def _maximise(
    experiment: Experiment, values: np.ndarray, control: np.ndarray | None, guess: Guess
) -> tuple[Fitted, float]:
    """What `find_readout` gives, and the negative log-likelihood of a sample."""

    readout = experiment.readout
    parameters = guess.parameters(gain=readout.gain is None, offset=readout.offset is None)
    known = experiment.replace({"readout.gain": guess.gain, "readout.offset": guess.offset})
    head = slice(MOST_SAMPLES)
    search = Search(known, parameters, values[head], None if control is None else control[head])
    best = search.run()
    found = best.experiment
    if guess.phase is not None:
        found = found.replace({"readout.phase": wrap(found["readout.phase"])})
    errors = _errors(search, best) if _reads_a_level(experiment, control) else ()
    fitted = Fitted(found, {}, explain_unfinished(best.converged), errors)
    return fitted, best.score.misfit / best.score.samples


def _reads_a_level(experiment: Experiment, control: np.ndarray | None) -> bool:
    """Whether the signal's size tells the field, so that a wrong gain or offset passes for one."""
    model = resolve(experiment)
    is_across = has_three_axes(model.belief.sensor)
    return control is not None or is_across or not _believed_larmor(experiment)


def _errors(search: Search, best: Optimum) -> tuple[dict[str, float], ...]:
    """The gain and the offset, moved by one standard error in each independent direction."""
    names = [parameter.name for parameter in search.parameters]
    scale = [place for place, name in enumerate(names) if name != "readout.phase"]
    covariance, _ = covariance_of(best.score.fisher)
    moves = np.zeros((len(scale), len(names)))
    variances, directions = np.linalg.eigh(covariance[np.ix_(scale, scale)])
    moves[:, scale] = (directions * np.sqrt(np.abs(variances))).T
    moved = [search.at(best.point + move) for move in moves]
    return tuple({names[place]: own[names[place]] for place in scale} for own in moved)
