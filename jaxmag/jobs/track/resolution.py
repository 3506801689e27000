"""Whether a record's filter resolves a pulsed pump or a modulation, and keeps its time.

A simulation's atoms share the step's error with its filter, and so hide it. Real atoms do not.
"""

import math

import numpy as np

from jaxmag.core.settings import copy_with
from jaxmag.loop.timing.clocks import fixed_clocks
from jaxmag.model.estimators.hooks import is_recursion
from jaxmag.model.model import Model

from . import blocks
from .blocks import record_period

TRIED = 1024  # samples
_FEWEST = 64
_SAME_PHASE = 1e-3  # rad
_NOTICEABLE = 0.5  # a bias over the estimate's own error, which then grows by 12 %
_NEGLIGIBLE = 0.1
_REFINEMENTS = (2, 4, 8, 16, 32, 64, 128)


def needs_trial(model: Model) -> bool:
    """A user's estimator takes no steps within a sample."""
    return bool(fixed_clocks(model)) and not is_recursion(model.estimator)


def explain_coarse_step(model: Model, values: np.ndarray, control: np.ndarray | None) -> list[str]:
    """Filter the first samples again with shorter steps, and see whether the estimate moves."""
    count = min(len(values), TRIED)
    if not needs_trial(model) or count < _FEWEST:
        return []
    model = model.with_run(smooth=False)
    record_filter = blocks.prepare_filter(model)
    commands = None if control is None else control[:count]
    samples = blocks.make_block(model, 0, values[:count], commands, blocks.BLOCK).samples
    later_half = slice(count // 2, count)

    def run(factor: int) -> tuple[np.ndarray, np.ndarray | None]:
        finer = copy_with(record_filter, {"steps": factor * record_filter.steps, "unrolled": False})
        backend = blocks.assign_backend(finer, lambda: samples, "auto", count=0)
        output = blocks.run_block(finer, None, samples, backend)[1]
        variance = None if output.variance is None else np.asarray(output.variance)[later_half]
        return np.asarray(output.omega)[later_half], variance

    best, variance = run(_REFINEMENTS[-1])
    period = record_period(model)
    memory = 1 / (blocks.record_rates(model).bandwidth * period)
    error = _jitter(best, memory) if variance is None else np.sqrt(variance.mean(axis=0))

    def bias(factor: int) -> np.ndarray:
        return np.abs(np.mean(run(factor)[0] - best, axis=0))

    present = bias(1)
    if not np.any(present > _NOTICEABLE * error):
        return []
    sufficient = (k for k in _REFINEMENTS[:-1] if np.all(bias(k) < _NEGLIGIBLE * error))
    enough = next(sufficient, _REFINEMENTS[-1])
    worst = np.argmax(present / error)
    dt = period / int(record_filter.steps)
    return [
        f"The filter's step of {dt:.3g} s is too coarse for {' and '.join(fixed_clocks(model))}. "
        f"On real atoms it biases the estimate by {np.ravel(present)[worst]:.2g} rad/s, beside an "
        f"error of {np.ravel(error)[worst]:.2g} rad/s. Set run.dt = {1.01 * dt / enough:.3g}."
    ]


def _jitter(estimate: np.ndarray, memory: float) -> np.ndarray:
    """The error of an estimator that claims none: how far it moves within its memory."""
    lag = int(np.clip(memory, 1, len(estimate) // 4))
    return np.std(estimate[lag:] - estimate[:-lag], axis=0) / 2**0.5


def explain_late_clock(model: Model, first_time: float) -> list[str]:
    """A record that was cut keeps its times, but the filter's modulation starts anew with it."""
    period = record_period(model)
    if abs(first_time) < _SAME_PHASE * period:  # a clock that only counts the samples
        return []
    start = first_time - period
    tones = model.modulation.tones.items()
    shifts = {axis: math.remainder(tone.frequency * start, math.tau) for axis, tone in tones}
    advice = [
        f"{shift:.6g} to modulation.{axis}.phase"
        for axis, shift in shifts.items()
        if abs(shift) > _SAME_PHASE
    ]
    if not advice:
        return []
    return [
        f"The modulation's phase is taken at the start of the first sample, which on this record's "
        f"clock is t = {start:.6g} s. If it is meant at t = 0, the estimates are wrong, even in "
        f"sign: add {' and '.join(advice)}. Times that begin at 0 give no such warning."
    ]
