"""The covariance of the linearised loop, carried along the real step's grid."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.compile.runner import XLA, Scan, run_scan
from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Flag, Scalar, Vector
from jaxmag.core.numerics.rotations import cross
from jaxmag.core.settings import copy_with
from jaxmag.loop import step
from jaxmag.loop.averages import Averages
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.tangent import (
    Layout,
    as_scalars,
    linearise,
    linearise_move,
    push_covariance,
    shaped_like,
    strip,
)
from jaxmag.loop.moves import Move, add_report, advance
from jaxmag.loop.noise import Noise, Silent
from jaxmag.loop.order import select
from jaxmag.loop.scan import Observables, observe, restart_smoother
from jaxmag.loop.state import Trajectory, control_effort, spin_deviation, true_quadratures
from jaxmag.loop.timing.grid import SEGMENTS_IN_A_CALL, Grid
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.axes import added
from jaxmag.model.estimators.smoother import SmootherInput
from jaxmag.model.sensors.vector import has_three_axes


class _Tangent(NamedTuple):
    """The coordinates' covariance; for the smoother, their transition since the last saved time."""

    covariance: Float[Array, "n n"]
    transition: Float[Array, "n n"] | None


class Watched(NamedTuple):
    """`phase` has each true spin's angles about each axis; its variance is a cell's in all."""

    error: Batched
    deviation: Batched
    effort: Batched
    command: Batched
    phase: Batched


class ForSmoother(NamedTuple):
    filter: SmootherInput
    tangent: _Tangent
    error_slopes: Float[Array, "*component n"]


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
    variances = shaped_like(_fluctuating(report.errors), jnp.diag(moved)[size:])
    sums: Batched = (
        total if variance is None else total + report.share * variance
        for total, variance in zip(new.averages, variances, strict=True)
    )
    return new._replace(averages=Averages(*sums))


def _angles(loop: Loop, quiet: Trajectory, moved: Trajectory, t: Scalar, cell: int) -> Vector:
    """The small turn that takes a cell's true spin from one state to the other."""
    harmonic = loop.cells[cell].sensor.harmonic
    old, new = (true_quadratures(loop, state, t, cell).phasor(harmonic) for state in (quiet, moved))
    per_radian = (1.0 if has_three_axes(loop.sensor) else harmonic) * algebra.dot(old, old)
    return algebra.multiple(cross(old, new), 1 / jnp.where(per_radian > 0, per_radian, 1))


def _observe_row(loop: Loop, layout: Layout, state: Trajectory, t: Scalar) -> Row:
    def outputs(_: Noise, coordinates: Vector) -> tuple[Vector, Watched]:
        moved = layout.shift(state, coordinates)
        seen = observe(loop, moved, t)
        angles = [x for cell in loop.cell_numbers for x in _angles(loop, state, moved, t, cell)]
        watched = Watched(
            error=seen.omega_estimate - seen.omega,
            deviation=spin_deviation(loop, moved, t),
            effort=control_effort(loop, moved, t),
            command=seen.control,
            phase=algebra.stack(angles, loop.dtype),
        )
        return as_scalars(watched), watched

    _, means, linearised = linearise(outputs, layout.size)
    slopes = linearised.push(jnp.eye(layout.size))
    tangent = state.tangent
    variances = jnp.einsum("ai,ij,aj->a", slopes, tangent.covariance, slopes, precision="highest")
    variances = shaped_like(means, variances)
    saved = loop.filter.export_smoother(state.estimate)
    error_slopes = shaped_like(means, slopes).error
    return Row(
        seen=observe(loop, state, t),
        means=means,
        variances=variances._replace(phase=variances.phase.sum() / len(loop.cells)),
        averages=state.averages,
        smoother=None if saved is None else ForSmoother(saved, tangent, error_slopes),
    )


def _detune(loop: Loop, shift: Scalar) -> Loop:
    """The same loop with a larger Larmor frequency, which the filter knows of."""

    def move(part: PyTree) -> PyTree:
        return copy_with(part, {"static": added(part.static, {"z": shift})})

    return copy_with(move(loop), {"filter": move(loop.filter)})


def _run_segment(
    loop: Loop, state: Trajectory, row: tuple[Segment, Flag, Scalar]
) -> tuple[Trajectory, Row]:
    segment, saved, shift = row
    layout = Layout(loop, state)
    if loop.filter.turning and not has_three_axes(loop.sensor):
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
