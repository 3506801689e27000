"""What a spectrum takes for granted, and the warnings where that does not hold."""

import math

import numpy as np
from scipy import special

from jaxmag.loop import diagnostics
from jaxmag.loop.timing.clocks import common_period, fixed_clocks
from jaxmag.loop.timing.grid import sample_period_of
from jaxmag.model.axes import Components, added
from jaxmag.model.fields.hooks import white_noises
from jaxmag.model.model import Model
from jaxmag.model.units import units_of

from .jacobians import Outputs
from .sensitivity import SteadyLoop
from .steady import settling_time

WIDEST_ANGLE = 0.1  # rms, in rad: the terms that the linearisation drops are then about 1 %
MOST_SATURATION = 0.01  # of the time
_MOST_FOLDING = 1.008  # what a loop may cost without a warning
_FOLDING_BAND = 0.03  # of the pulses' frequency; nearer to it, their sidebands carry signal too
_MOST_STEADY_ERROR = 0.1  # of the noise's variance, which makes 5 % of the rms error
_FEWEST_PHASES = 5  # of the pump that a clock must meet, for their choice not to matter


def doubts(model: Model, steady: SteadyLoop, hertz: np.ndarray) -> list[str]:
    """The reasons to distrust a spectrum at these frequencies."""
    duration = max(model.run.duration, settling_time(steady.quiet, steady.cycle))
    notes = diagnostics.explain_instrument(model, steady.loop, duration)
    notes += _explain_step(steady)
    notes += _explain_moved_clocks(model, steady)
    if not steady.linear.is_stable():
        return notes + _explain_instability(steady)
    variances = steady.linear.variances(_white_noise(steady), duration)
    notes += _explain_rail(steady, variances)
    notes += _explain_phase_noise(steady, variances)
    notes += _explain_steady_error(steady, variances)
    return notes + _explain_folding(steady, hertz)


def _white_noise(steady: SteadyLoop) -> Components:
    quiet = steady.quiet
    of_coils = dict.fromkeys(quiet.all_coils, quiet.truth.coil.noise)
    return added(white_noises(quiet.truth.field), of_coils)


def _explain_step(steady: SteadyLoop) -> list[str]:
    if not steady.step_error:
        return []
    return [
        f"Even a step of {steady.cycle.fine.dt.max():.3g} s is too coarse for this loop: the last "
        f"halving changed its spectrum by {100 * steady.step_error:.2g} %. Smooth the model's "
        "jumps, or write a fast precession in the frame that turns with it."
    ]


def _explain_moved_clocks(model: Model, steady: SteadyLoop) -> list[str]:
    """A clock that is moved into step with the pulses meets a few of their phases, and not all."""
    period = common_period(steady.quiet)
    if period is None:
        return []
    what = " and ".join(fixed_clocks(steady.quiet))
    cycle = steady.cycle
    clocks = {
        "readout.sample_period": (sample_period_of(model), cycle.sample_period),
        "sensor.repump_period": (model.truth.sensor.repump_period, cycle.repump_period),
    }
    return [
        f"{name} = {given:.9g} s is nearly in step with {what}, and the spectrum is for "
        f"{taken:.12g} s, which is in step. The real clock drifts through their phase, so the "
        "noise may differ, and beat. Set that value, or one further from it."
        for name, (given, taken) in clocks.items()
        if _is_moved_into_step(given, taken, float(period))
    ]


def _is_moved_into_step(given: float | None, taken: float | None, pulse: float) -> bool:
    if given is None or taken is None or math.isclose(given, taken, rel_tol=1e-9):
        return False
    return _count_phases(taken / pulse) < _FEWEST_PHASES


def _count_phases(pulses: float) -> int:
    """How many phases of the pump a clock meets, that ticks once in so many pulses."""
    ticks = np.arange(1, _FEWEST_PHASES)
    in_step = np.abs(ticks * pulses - np.rint(ticks * pulses)) < 1e-6
    return int(ticks[in_step][0]) if in_step.any() else _FEWEST_PHASES


def _explain_instability(steady: SteadyLoop) -> list[str]:
    return [
        "The loop is unstable: a disturbance grows at "
        f"{np.real(steady.linear.poles()).max():.3g} /s, so it never shows this spectrum. "
        "Lower its bandwidth, its gain or its delays."
    ]


@np.errstate(all="ignore")
def _chance_of_saturation(limit: float, command: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """That of a normal command with this mean and variance lying at the coil's limit."""
    spread = np.sqrt(variance)
    inside = special.ndtr((limit - command) / spread) - special.ndtr((-limit - command) / spread)
    return np.where(np.abs(command) >= limit * (1 - 1e-9), 1.0, 1 - inside)


def _explain_rail(steady: SteadyLoop, variances: Outputs) -> list[str]:
    if not steady.loop.has_limit:
        return []
    moves = steady.linear.moves
    command = moves.values.command
    limit = steady.loop.largest_command
    noisy, quiet = (
        np.average(_chance_of_saturation(limit, command, variance).max(axis=1), weights=moves.span)
        for variance in (variances.command, np.zeros_like(command))
    )
    if quiet > MOST_SATURATION:
        return [
            f"Even without noise the coil is at its limit for {100 * quiet:.0f} % of the time, so "
            "this is the spectrum of a loop that cannot hold its working point. Raise coil.limit."
        ]
    if noisy > MOST_SATURATION:
        return [
            f"Noise drives the coil into its limit, for about {100 * noisy:.0f} % of the time. The "
            "spectrum leaves that out, so it may be wrong. Raise coil.limit, or lower control.gain."
        ]
    return []


@np.errstate(all="ignore")
def _explain_phase_noise(steady: SteadyLoop, variances: Outputs) -> list[str]:
    moves = steady.linear.moves
    # Where the spin has decayed its phase hardly matters, so each moment counts by its signal.
    angle = np.sqrt(moves.span @ variances.slip.sum(axis=1) / (moves.span @ moves.power**2))
    if not (steady.loop.filter.follows_spin and angle > WIDEST_ANGLE):
        return []
    return [
        f"Noise leaves the spin's phase uncertain by {angle:.2g} rad rms, so the loop is not "
        "linear and the spectrum may be wrong. See whether it holds lock in `jaxmag run` "
        "(simulate)."
    ]


def steady_error(steady: SteadyLoop) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate's error without noise (rad/s): its mean, and its rms about that."""
    moves = steady.linear.moves
    offset = np.average(moves.values.error, axis=0, weights=moves.share)
    ripple = np.sqrt(np.average((moves.values.error - offset) ** 2, axis=0, weights=moves.share))
    return offset, ripple


def _explain_steady_error(steady: SteadyLoop, variances: Outputs) -> list[str]:
    noises = np.average(variances.error, axis=0, weights=steady.linear.moves.share)
    axes = steady.loop.axes
    units = [units_of(name).rate for name in axes.components]
    each = zip(axes.components, units, *steady_error(steady), noises, steady.is_seen, strict=True)
    return [
        f"Even without noise the estimate{axes.of(axis)} is off by {offset:.2g} {unit}, with a "
        f"ripple of {ripple:.2g} {unit} rms. A density holds neither, so the real error is larger "
        f"than the {math.sqrt(noise):.2g} {unit} rms that this one adds up to."
        for axis, unit, offset, ripple, noise, is_seen in each
        if is_seen and offset**2 + ripple**2 > _MOST_STEADY_ERROR * noise
    ]


@np.errstate(all="ignore")
def _explain_folding(steady: SteadyLoop, hertz: np.ndarray) -> list[str]:
    clocks = fixed_clocks(steady.quiet)
    if not clocks or steady.cycle.repump_period is not None:
        return []
    name, period = max(clocks.items(), key=lambda clock: clock[1])
    # The sensor's own noise is least at the lowest frequency, so the folded noise shows most there.
    lowest = min(hertz.min(), _FOLDING_BAND / period)
    omega, clock = 2 * math.pi * np.array([lowest, 1 / period])
    cost = max(
        np.nan_to_num(steady.linear.folding_cost(omega, clock, _white_noise(steady), index))
        for index in np.flatnonzero(steady.is_seen).tolist()
    )
    if not cost > _MOST_FOLDING:
        return []
    size = f"{100 * (cost - 1):.2g} %" if cost < 1.5 else f"a factor of {cost:.2g}"
    return [
        f"The loop is fast beside {name} at {1 / period:.4g} Hz, and folds noise down from "
        f"the harmonics of that. It worsens the sensitivity at {lowest:.3g} Hz by {size} or more. "
        "To avoid it, slow the filter: lower filter.field.q, or a lock-in's filter.bandwidth."
    ]
