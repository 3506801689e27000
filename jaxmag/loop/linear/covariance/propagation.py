"""The covariance of the linearised loop, carried along the real step's grid."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.compile.runner import XLA, Scan, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics.algebra import Batched, Flag, Scalar, Vector
from jaxmag.core.settings import copy_with
from jaxmag.loop import step
from jaxmag.loop.averages import Averages
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.tangent import Layout, linearise, linearise_move, push_covariance, strip
from jaxmag.loop.moves import Move, add_report, advance
from jaxmag.loop.noise import Noise, Silent
from jaxmag.loop.order import select
from jaxmag.loop.scan import Observables, observe, restart_smoother
from jaxmag.loop.state import Trajectory, true_quadratures
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, Grid
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.estimators.smoother import SmootherInput


class _Tangent(NamedTuple):
    """The coordinates' covariance; for the smoother, their transition since the last saved time."""

    covariance: Float[Array, "n n"]
    transition: Float[Array, "n n"] | None


class Watched(NamedTuple):
    """`phase` is the true spin's angle, and `deviation` its ⟨Y⟩ as the controller should see it."""

    error: Batched
    deviation: Batched
    effort: Batched
    command: Batched
    phase: Batched


class ForSmoother(NamedTuple):
    filter: SmootherInput
    tangent: _Tangent
    error_slopes: Float[Array, " n"]


class Row(NamedTuple):
    """At the end of a segment: the trajectory without noise, and the variances about it."""

    seen: Observables
    means: Watched
    variances: Watched
    averages: Averages
    smoother: ForSmoother | None


def _fluctuating(errors: Averages | None) -> Averages | None:
    return errors and errors._replace(filter_variance=None)


@compile_cached
def start_covariance(loop: Loop) -> Trajectory:
    layout = Layout(loop, jax.eval_shape(lambda: step.start(loop, Silent())))

    def function(noise: Noise, _: Vector) -> tuple[Vector, Trajectory]:
        state = strip(step.start(loop, noise))
        return layout.read(state), state

    _, state, linearised = linearise(function, 0)
    transition = jnp.eye(layout.size) if loop.filter.smooth else None
    state = state._replace(
        tangent=_Tangent(push_covariance(linearised, jnp.zeros((0, 0))), transition)
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _propagate_move(layout: Layout, move: Move, state: Trajectory) -> Trajectory:
    covariance, transition = state.tangent
    size = layout.size
    new, report, linearised = linearise_move(layout, move, state, lambda r: _fluctuating(r.errors))
    moved = push_covariance(linearised, covariance)
    if transition is not None:
        without_noise = jnp.pad(transition, ((0, len(linearised.sources)), (0, 0)))
        transition = linearised.push(without_noise)[:size]
    new = add_report(new, report)._replace(tangent=_Tangent(moved[:size, :size], transition))
    if report.errors is None:
        return new
    variances = jax.tree.structure(_fluctuating(report.errors)).unflatten(
        moved[i, i] for i in range(size, len(moved))
    )
    sums: Batched = (
        total if variance is None else total + report.share * variance
        for total, variance in zip(new.averages, variances, strict=True)
    )
    return new._replace(averages=Averages(*sums))


def _observe_row(loop: Loop, layout: Layout, state: Trajectory, t: Scalar) -> Row:
    quiet = true_quadratures(loop, state, t)
    length_squared = quiet.x**2 + (loop.sensor.harmonic * quiet.y) ** 2

    def outputs(_: Noise, coordinates: Vector) -> tuple[Vector, None]:
        moved = layout.shift(state, coordinates)
        seen = observe(loop, moved, t)
        spin = true_quadratures(loop, moved, t)
        cross_product = quiet.x * spin.y - quiet.y * spin.x
        watched = Watched(
            error=seen.omega_estimate - seen.omega,
            deviation=loop.demodulate(spin, t).y,
            effort=loop.believed_coil.settle(seen.control)
            + loop.filter.total_omega(moved.estimate),
            command=seen.control,
            phase=cross_product / jnp.where(length_squared > 0, length_squared, 1),
        )
        return watched, None

    means, _, linearised = linearise(outputs, layout.size)
    slopes = linearised.push(jnp.eye(layout.size))
    tangent = state.tangent
    variances = jnp.einsum("ai,ij,aj->a", slopes, tangent.covariance, slopes, precision="highest")
    saved = loop.filter.export_smoother(state.estimate)
    return Row(
        seen=observe(loop, state, t),
        means=Watched(*means),
        variances=Watched(*variances),
        averages=state.averages,
        smoother=None if saved is None else ForSmoother(saved, tangent, error_slopes=slopes[0]),
    )


def _detune(loop: Loop, shift: Scalar) -> Loop:
    """The same loop with a larger Larmor frequency, which the filter knows of."""

    def move(part: PyTree) -> PyTree:
        return copy_with(
            part, {"field": copy_with(part.field, {"larmor": part.field.larmor + shift})}
        )

    return copy_with(move(loop), {"filter": move(loop.filter)})


def _run_segment(
    loop: Loop, state: Trajectory, row: tuple[Segment, Flag, Scalar]
) -> tuple[Trajectory, Row]:
    segment, saved, shift = row
    layout = Layout(loop, state)
    if loop.filter.turning:
        loop = _detune(loop, shift)
    state = advance(loop, state, segment, perform=partial(_propagate_move, layout))
    watched = _observe_row(loop, layout, state, segment.end)
    if loop.filter.smooth:  # at a saved time its scores start again from zero
        kept = jnp.ones(layout.size).at[layout.scores].set(0)
        fresh = _Tangent(state.tangent.covariance * jnp.outer(kept, kept), jnp.eye(layout.size))
        tangent = select(saved, fresh, state.tangent)
        state = restart_smoother(loop, state, saved)._replace(tangent=tangent)
    return state, watched


def propagate(loop: Loop, grid: Grid, shifts: Batched | None = None) -> Row:
    """A row for each segment. `shifts` are added to the Larmor frequency during each."""
    if shifts is None:
        shifts = np.zeros(len(grid.saved))
    scan = Scan(_run_segment, lanes=None, rows_in_a_call=SEGMENTS_IN_A_CALL)
    _, rows = run_scan(scan, XLA, loop, start_covariance(loop), (*grid.rows, shifts))
    return rows
