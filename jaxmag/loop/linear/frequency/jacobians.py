"""The Jacobian of each move in one period of the noise-free loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.rotations import cross
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.tangent import Layout, linearise_move, shaped_like
from jaxmag.loop.moves import Move
from jaxmag.loop.noise import white_source
from jaxmag.loop.report import Report
from jaxmag.loop.state import Trajectory, current_commands, true_quadratures
from jaxmag.loop.timing.stages import Segment, count_stages
from jaxmag.model.axes import AXES, Axes, along
from jaxmag.model.sensors.vector import has_three_axes

from .settling import run_rows, unweighted
from .steady import Cycle

NOISES: tuple[str, ...] = (
    "shot",
    "spin",
    "backaction",
    "electronic",
    "flicker",
    "hum",
    "field",
    "atom_number",
)
_MOVES = 128  # in a call


class Outputs(NamedTuple):
    """What is watched in a move. Each is an array, over the components, the coils or the axes.

    `error` is the estimate's, and `turn` is the angle by which a coil turned the atoms. `command`
    is the latest one, if the coils have a limit. `slip` is the cross product of the estimated and
    the true spin in each cell, whose norm is `LinearMoves.power` times the rms angle between them.
    """

    error: Batched
    turn: Batched
    command: Batched
    slip: Batched


class LinearMoves(NamedTuple):
    """Move m takes the coordinates x and its standard normal numbers w to `jacobian`·(x, w).

    Its outputs are `values` + `slopes`·(x, w). The estimate stands for `share` seconds; the move
    lasts for `span` seconds from `start`. `sources` has each number's place in `sources_of`, or −1.
    """

    jacobian: Batched
    slopes: Outputs
    values: Outputs
    power: Batched
    sources: Batched
    start: Batched
    span: Batched
    share: Batched


def sources_of(axes: Axes) -> tuple[str, ...]:
    return (*NOISES, *map(white_source, axes.ports))


def _outputs(loop: Loop, state: Trajectory, report: Report) -> tuple[Outputs, Batched]:
    """The outputs after a move, and the norm of the squares of the estimated spins' lengths."""
    t = report.time if loop.sampling and report.errors else report.start + report.span
    error = report.errors.amse if loop.sampling and report.errors else report.mean_error
    slips = []
    powers = []
    for number, cell in enumerate(loop.cells):
        true = true_quadratures(loop, state, t, number).phasor(cell.sensor.harmonic)
        seen = loop.filter.quadratures(state.estimate, t, number).phasor(cell.sensor.harmonic)
        slips += cross(seen, true) if has_three_axes(cell.sensor) else cross(seen, true)[-1:]
        powers.append(algebra.dot(seen, seen))
    commands = current_commands(loop, state, t) if loop.has_limit else {}
    outputs = Outputs(
        error=jnp.zeros(len(loop.axes.components)) if error is None else jnp.atleast_1d(error),
        turn=jnp.array(list(along(loop.axes.coils, report.turns or {}).values()), float),
        command=jnp.array(list(commands.values()), float),
        slip=jnp.array(slips, float),
    )
    return outputs, safe_sqrt(algebra.dot(powers, powers))


def count_moves(loop: Loop, segments: Segment) -> int:
    moves_in_a_sample = count_stages(segments.steps) + (loop.sampling is not None)
    return int(np.sum(segments.pump + segments.samples * moves_in_a_sample))


def _room_for_noises(loop: Loop, layout: Layout) -> int:
    """For the random numbers of any move."""
    return 2 * layout.size + len(loop.axes.ports) + 3 * max(len(loop.axes.channels), len(AXES))


def linear_move(
    loop: Loop, layout: Layout, move: Move, state: Trajectory, directions: Callable[[int], Array]
) -> tuple[Trajectory, LinearMoves, int]:
    """The next state, the move's slopes along `directions(inputs)`, and its count of noises."""

    def watched(state: Trajectory) -> tuple[Trajectory, tuple[Outputs, Batched, Report]]:
        new, report = move(state)
        return new, (*_outputs(loop, new, report), report)

    size = layout.size
    new, extra, (push, sources) = linearise_move(layout, watched, state, lambda x: x[0])
    values, power, report = extra
    rows = push(directions(size + len(sources)))
    spare = _room_for_noises(loop, layout) - len(sources)
    share = report.span
    if loop.sampling:
        share = 0.0 if report.errors is None else loop.sampling.period
    this = LinearMoves(
        jacobian=rows[:size],
        slopes=shaped_like(values, rows[size:]),
        values=values,
        power=power,
        sources=np.array([*map(sources_of(loop.axes).index, sources), *[-1] * spare], np.int32),
        start=report.time if loop.sampling and report.errors else report.start,
        span=report.span,
        share=share,
    )
    return new, this, len(sources)


@compile_cached
def record_moves(
    loop: Loop, state: Trajectory, rows: Segment, skip: Batched, most: int
) -> tuple[Trajectory, LinearMoves]:
    """The state after the rows, and at `most` so many of their moves after the first `skip`."""
    layout = Layout(loop, state, atom_number=loop.repumped)
    size = layout.size
    noises = _room_for_noises(loop, layout)
    drawn = []  # how many each kind of move has, which tracing finds out

    def record_move(move: Move, state: Trajectory) -> Trajectory:
        index, moves = state.tangent
        new, this, count = linear_move(loop, layout, move, state, jnp.eye)
        drawn.append(count)
        spare = ((0, 0), (0, noises - count))
        jacobian, slopes = jax.tree.map(lambda x: jnp.pad(x, spare), (this.jacobian, this.slopes))
        this = this._replace(jacobian=jacobian, slopes=slopes)
        place = jnp.where(index < 0, most, index)  # a skipped move lands past the end
        moves = jax.tree.map(lambda all_, one: all_.at[place].set(one, mode="drop"), moves, this)
        return new._replace(tangent=(index + 1, moves))

    blank = jnp.zeros(most)
    widths = [len(output) for output in _outputs(loop, state, Report())[0]]
    moves = LinearMoves(
        jacobian=jnp.zeros((most, size, size + noises)),
        slopes=Outputs(*(jnp.zeros((most, width, size + noises)) for width in widths)),
        values=Outputs(*(jnp.zeros((most, width)) for width in widths)),
        power=blank,
        sources=jnp.zeros((most, noises), np.int32),
        start=blank,
        span=blank,
        share=blank,
    )
    state = run_rows(loop, state._replace(tangent=(-skip, moves)), rows, record_move)
    _, moves = state.tangent
    inputs = size + max(drawn)
    jacobian, slopes = jax.tree.map(lambda x: x[..., :inputs], (moves.jacobian, moves.slopes))
    moves = moves._replace(jacobian=jacobian, slopes=slopes, sources=moves.sources[:, : max(drawn)])
    return state._replace(tangent=None), moves


def _split(segments: Segment, sampled: bool) -> list[Segment]:
    """Short pieces, since a long one is run again for each call's worth of its moves."""
    pieces = []
    for row in zip(*jax.tree.leaves(segments), strict=True):
        whole: Segment = jax.tree.structure(segments).unflatten(row)
        name = "samples" if sampled else "steps"
        count = getattr(whole, name)
        unit = whole.steps if sampled else 1  # in steps
        # A sample adds a last stage and its closing; two more moves are spared for each piece.
        moves_in_a_unit = 2 * unit + (2 if sampled else 0)
        most = max((_MOVES - 2) // moves_in_a_unit, 1)
        for first in range(0, count, most):
            moved = {
                "start": whole.start + first * unit * whole.dt,
                "pump": whole.pump & (first == 0),
            }
            pieces.append(whole._replace(**moved, **{name: np.int64(min(most, count - first))}))
    return pieces


def linearise_on_xla(loop: Loop, state: Trajectory, cycle: Cycle) -> LinearMoves:
    """In calls of one size, so that one compilation serves a period of any length."""
    kept = []
    for piece in _split(unweighted(cycle.fine), loop.sampling is not None):
        count = count_moves(loop, piece)
        row = jax.tree.map(np.atleast_1d, piece)
        before = state
        for skip in range(0, count, _MOVES):
            state, moves = record_moves(loop, before, row, np.int64(skip), _MOVES)
            kept.append(jax.tree.map(lambda x, end=count - skip: np.asarray(x)[:end], moves))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *kept)
