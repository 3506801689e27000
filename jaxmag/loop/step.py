"""The closed loop's step.

A step precesses for part of `dt`, measures, precesses, measures and precesses, with the two
measurements at the step's Gauss–Legendre points. That makes it fourth order, and since each
part is solved exactly it is stable at any length. A precession with the measurement after it
is a *stage*. Neighbouring steps share a precession, so n steps take 2n + 1 stages.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..base import speed
from ..base.keys import draw_words
from ..base.sharding import vary_like
from ..base.speed import Key, Scalar, Vector
from ..estimation.ekf import Estimate
from ..physics import fields
from ..physics.gaussian import Probe
from ..physics.sensor import with_atoms
from . import electronics
from .averages import Averages, Weight
from .closed_loop import Loop

_Carry = TypeVar("_Carry")
_FIRST_POINT = 1 / 2 - 3**0.5 / 6
LONGEST_STAGE = 1 - 2 * _FIRST_POINT  # in steps
_ATOM_NUMBER, _FIELD_START, _WHITE_NOISE = 1, 2, 3  # streams of random numbers


class Stretch(NamedTuple):
    """`samples` × `steps` equal steps from `start`; a continuous readout has one sample.

    `counter` numbers its first stage, for the random numbers. `pump` acts at its start.
    `weight` says how much it counts in the time averages.
    """

    start: Any
    dt: Any
    steps: Any
    samples: Any
    counter: Any
    pump: Any
    probing: Any
    weight: Weight = Weight()


class Stage(NamedTuple):
    """Precession for `span` from `start` (counted from the first step), then a measurement."""

    start: Scalar
    span: Scalar
    probe: Probe


class Detector(NamedTuple):
    integral: Scalar
    photocurrent: Scalar
    queue: Float[Array, " slots"]


class Trajectory(NamedTuple):
    key: Key
    n_atoms: Scalar
    atoms: Any
    field: Vector
    estimate: Estimate
    detector: Detector | None
    white_phase: Scalar
    lost: Bool[Array, ""]
    averages: Averages


def stage_count(steps: Any) -> Any:
    return 2 * steps + (steps > 0)


def stage_at(index: Any, stretch: Stretch, dtype: Any) -> Stage:
    first, last, odd = index == 0, index == 2 * stretch.steps, index % 2 == 1
    span = jnp.where(odd, LONGEST_STAGE, jnp.where(first | last, 1, 2) * _FIRST_POINT)
    start = jnp.where(first, 0, index // 2 + jnp.where(odd, _FIRST_POINT, -_FIRST_POINT))
    exposure = jnp.where(last | ~stretch.probing, 0, 1 / 2)
    start, span, exposure, dt = (
        jnp.asarray(part * stretch.dt, dtype) for part in (start, span, exposure, 1)
    )
    return speed.settled(Stage(start, span, Probe(exposure, dt)))


def repeat(
    count: Any, bound: int | None, body: Callable[[Any, _Carry], _Carry], carry: _Carry
) -> _Carry:
    """A loop of `count` turns. With a static bound, it allows reverse-mode differentiation."""

    def typed(index: Any, carry: _Carry) -> _Carry:
        return vary_like(body(index, carry), carry)

    if bound is None:
        return jax.lax.fori_loop(0, count, typed, carry)

    def turn(index: Any, carry: _Carry) -> _Carry:
        return jax.lax.cond(index < count, typed, lambda _, same: same, index, carry)

    return jax.lax.fori_loop(0, bound, jax.checkpoint(turn, prevent_cse=False), carry)  # pyright: ignore[reportPrivateImportUsage]


def begin(loop: Loop, key: PRNGKeyArray) -> Trajectory:
    """A trajectory at t = 0. The key decides all of its noise."""
    own = vary_like(draw_words(key), loop)
    mean, std = fields.start(loop.field, loop.dtype)
    draws = speed.normals(own, 0, len(mean), loop.dtype, _FIELD_START)
    field = tuple(m + s * n for m, s, n in zip(mean, std, draws, strict=True))
    zero = jnp.zeros((), loop.dtype)
    detector = loop.sampling and Detector(zero, zero, jnp.zeros(loop.sampling.slots, loop.dtype))
    averages = Averages(*(jnp.zeros((), float),) * (4 if loop.costs else 2))
    n_atoms, atoms = _pumped(loop, own, 0)
    state = Trajectory(
        own, n_atoms, atoms, field, loop.ekf.init(), detector, zero, jnp.array(False), averages
    )
    return vary_like(state, own)


def _pumped(loop: Loop, key: Key, counter: Any) -> tuple[Scalar, Any]:
    (draw,) = speed.normals(key, counter, 1, loop.dtype, _ATOM_NUMBER)
    n_atoms = loop.sensor.n_atoms + loop.sensor.n_atoms_std * draw
    return n_atoms, loop.atoms.pump(with_atoms(loop.sensor, n_atoms))


def advance(
    loop: Loop, state: Trajectory, stretch: Stretch, bounds: tuple[int, int] | None = None
) -> Trajectory:
    """Run one stretch. `bounds` on its steps and samples allow reverse-mode differentiation."""
    most_stages, most_samples = (stage_count(bounds[0]), bounds[1]) if bounds else (None, None)

    def pump(state: Trajectory) -> Trajectory:
        n_atoms, atoms = _pumped(loop, state.key, stretch.counter)
        return state._replace(n_atoms=n_atoms, atoms=atoms, estimate=loop.ekf.pump(state.estimate))

    def run_steps(sample: Any, state: Trajectory) -> Trajectory:
        stages = stage_count(stretch.steps)
        elapsed = sample * stretch.steps * stretch.dt
        t, coil = jnp.asarray(stretch.start + elapsed, loop.dtype), None
        if loop.sampling and state.detector:
            coil = electronics.coil(loop.sampling, state.detector.queue)

        def run_stage(index: Any, state: Trajectory) -> Trajectory:
            counter = stretch.counter + sample * stages + index
            return _stage(loop, state, stretch, index, t, coil, counter)

        state = repeat(stages, most_stages, run_stage, state)
        if loop.sampling is None:
            return state
        state = _close_sample(loop, state, t, stretch.probing)
        share = stretch.weight.of_sample(elapsed, loop.sampling.period)
        return state._replace(
            averages=_accumulate(state.averages, _measure_errors(loop, state), share)
        )

    if loop.repumped:
        state = jax.lax.cond(
            stretch.pump, lambda s: vary_like(pump(s), s), lambda same: same, state
        )
    # Each stretch sums from zero, or single precision would lose small terms in a long run.
    earlier = state.averages
    state = state._replace(averages=jax.tree.map(lambda x: jnp.zeros_like(x, loop.dtype), earlier))
    if loop.sampling is None:
        state = run_steps(0, state)
    else:
        state = repeat(stretch.samples, most_samples, run_steps, state)
    return state._replace(averages=jax.tree.map(jnp.add, earlier, state.averages))


def current_control(loop: Loop, state: Trajectory) -> Scalar:
    """The continuous law's value, or the latest command of a sampled loop."""
    if state.detector is not None:
        return state.detector.queue[0]
    omega, spin = loop.ekf.omega(state.estimate), state.estimate.spin
    return loop.control.law(spin.x, spin.y, omega, jnp.zeros_like(omega))


def _measure_errors(loop: Loop, state: Trajectory) -> Averages:
    """What the time averages are taken of, before all but the variance are squared."""
    ekf, omega = loop.ekf, loop.ekf.omega(state.estimate)
    error = omega + (ekf.field.larmor - loop.field.larmor) - state.field[loop.field.omega_index]
    costs = (
        (loop.atoms.moments(state.atoms).y, current_control(loop, state) + omega)
        if loop.costs
        else ()
    )
    return Averages(error, ekf.omega_variance(state.estimate), *costs)


def _accumulate(sums: Averages, values: Averages, share: Scalar, spread: Scalar = 0.0) -> Averages:
    squares = jax.tree.map(jnp.square, values)
    terms = squares._replace(
        amse=speed.total((squares.amse, spread)), filter_variance=values.filter_variance
    )
    share = speed.settled(jnp.asarray(share, jnp.result_type(values.amse)))
    return jax.tree.map(lambda total, term: total + share * term, sums, terms)


def _accumulate_stage(
    loop: Loop,
    stretch: Stretch,
    index: Any,
    ends: tuple[Trajectory, Trajectory],
    mean_error: Scalar,
) -> Averages:
    """Add the errors at the end of a step, if one falls in this stage's precession.

    Only there are they of fourth order. Within a stretch that is halfway through a precession,
    so they are interpolated: the error by Simpson's rule, which leaves out some of its diffusion.
    """
    first, last = index == 0, index == 2 * stretch.steps
    share = jnp.where(
        index % 2, 0, stretch.weight.of_step_end(index // 2, stretch.steps, stretch.dt)
    )
    late, inner = speed.settled(
        tuple(
            jnp.asarray(x, loop.dtype)
            for x in (jnp.where(first, 0, jnp.where(last, 1, 0.5)), ~(first | last))
        )
    )
    values = jax.tree.map(
        lambda a, b: a + late * (b - a), *(_measure_errors(loop, s) for s in ends)
    )
    error = values.amse + 1.5 * inner * (mean_error - values.amse)
    span = jnp.asarray(2 * _FIRST_POINT * stretch.dt, loop.dtype)
    left_out = speed.times(loop.field.noise()[loop.field.omega_index], inner * span / 16)
    return _accumulate(
        ends[0].averages, values._replace(amse=speed.settled(error)), share, left_out
    )


def _noise(loop: Loop, key: Key, counter: Any, span: Scalar) -> tuple[Scalar, Vector]:
    """A stage's standard normal number for the measurement, and its noise for the field."""
    *spreads, white = (speed.root(speed.times(q, span)) for q in fields.noise_densities(loop.field))
    needed = 1 + sum(not speed.is_zero(spread) for spread in spreads)
    shot, *draws = speed.normals(key, counter, needed, loop.dtype)
    noise = [0.0 if speed.is_zero(spread) else spread * draws.pop() for spread in spreads]
    draw = jax.lax.cond(  # random numbers are a fifth of the cost, and most fields need no more
        white > 0,
        lambda: speed.normals(key, counter, 1, loop.dtype, _WHITE_NOISE)[0],
        lambda: jnp.zeros_like(shot),
    )
    return shot, (*noise, white * draw)


def _stage(
    loop: Loop,
    state: Trajectory,
    stretch: Stretch,
    index: Any,
    t: Scalar,
    coil: Callable[[Scalar, Scalar], Scalar] | None,
    counter: Any,
) -> Trajectory:
    sensor, (carrier, believed_carrier) = with_atoms(loop.sensor, state.n_atoms), loop.carriers()
    start, span, probe = stage_at(index, stretch, loop.dtype)
    t, seen, expected = t + start, state.estimate.spin, 0.0
    if coil:
        control_angle = speed.settled(coil(start, span))
    else:  # the controller acts at once, on the mean ω that the filter expects
        expected = loop.ekf.field_angle(state.estimate, t, span) * (1 / span)
        control_angle = speed.settled(loop.control.law(seen.x, seen.y, expected, span) * span)
    shot, noise = _noise(loop, state.key, counter, span)

    field, field_angle = speed.settled(fields.flow(loop.field, state.field, t, span, noise))
    atoms: Any = loop.atoms.precess(
        sensor, state.atoms, field_angle + control_angle + carrier * span, span
    )
    known_angle = speed.total((control_angle, speed.times(believed_carrier, span)))
    estimate = loop.ekf.precess(state.estimate, t, span, known_angle)
    precessed = state._replace(atoms=speed.settled(atoms), field=field, estimate=estimate)

    atoms, reading = loop.atoms.measure(sensor, precessed.atoms, probe, shot)
    detector, averages = state.detector, state.averages
    if detector is None:
        shift = loop.ekf.field.larmor - loop.field.larmor
        mean_error = expected + shift - (field_angle - noise[-1]) * (1 / span)
        averages = _accumulate_stage(loop, stretch, index, (state, precessed), mean_error)
        estimate = loop.ekf.observe(estimate, probe, speed.settled(reading))
    else:
        estimate = loop.ekf.integrate(estimate, probe)
        detector = detector._replace(
            integral=detector.integral + jnp.sqrt(probe.exposure) * reading
        )

    # Lock is lost once the true spin is more than a quarter turn from the estimated one.
    true = loop.atoms.moments(state.atoms)
    lost = state.lost | (true.x * seen.x + true.y * seen.y < 0)
    white_phase = state.white_phase + noise[-1]
    return Trajectory(
        state.key, state.n_atoms, atoms, field, estimate, detector, white_phase, lost, averages
    )


def _close_sample(loop: Loop, state: Trajectory, t: Scalar, probing: Any) -> Trajectory:
    """Hand the detector's integral to the filter, and send the next control on its way."""
    assert loop.sampling and state.detector
    integral, _, queue = state.detector
    period = loop.sampling.period
    estimate, _, _ = loop.ekf.read_sample(state.estimate, integral, probing)
    command = electronics.command(loop, loop.sampling, estimate, queue, t + period)
    photocurrent = jnp.where(probing, integral / period, jnp.nan)
    detector = Detector(jnp.zeros_like(integral), photocurrent, electronics.pushed(queue, command))
    return state._replace(estimate=estimate, detector=detector)
