"""A spectrum under `jit`, `vmap` or `grad`: the same solve, on steps that are fixed beforehand."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics.algebra import Flag, Scalar
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.linear.derivatives import allow_reverse_mode
from jaxmag.loop.state import Trajectory
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.axes import AXES, GRADIENTS, Axes
from jaxmag.model.model import Model

from . import jacobians, sensitivity, settling
from .jacobians import LinearMoves
from .steady import Cycle, close_quiet_loop, is_steady, without_signal
from .transfer import PeriodicLoop, Transfer

_NEXT_TO_ZERO = 1e-60  # of no effect in any unit, and its powers are far from underflow


class Spectrum(eqx.Module):
    """What `spectrum` gives for an experiment under `jit`, `vmap` or `grad`.

    All but the frequencies are NaN if the loop is unstable, has no steady state, or is not
    resolved by its steps. So are their derivatives. In a vector field their second axis is that of
    the estimated components, and one that does not respond has an infinite sensitivity.

    Attributes:
        frequency: The frequencies (Hz).
        sensitivity: The estimate's one-sided noise density over the response (T/√Hz).
        budget: The same for each source of noise alone, by name. An absent source has 0.
        response: The gain from a small sinusoidal field to its estimate.
        response_phase: Its phase (rad), between −π and π.
        crosstalk: In a vector field, the gain to each other estimate from a field along x, y and
            z, and then from the field's gradients and rotations in alphabetical order.
        rejection: If a gradient is estimated, its rejection of a uniform field. It is NaN for the
            other components.

    Examples:
        >>> import jax
        >>> cell = jm.preset("pumped")
        >>> grid = jm.time_grid(cell)
        >>> def spectrum_at(pump_rate):
        ...     changed = cell.replace({"sensor.pump_rate": pump_rate})
        ...     return jm.spectrum(changed, frequency=[10, 1000], grid=grid)
        >>> print(np.round(1e15 * np.array(jax.jit(spectrum_at)(500.0).sensitivity), 1))
        [ 9.3 15.8]
    """

    frequency: Float[Array, " frequency"]
    sensitivity: Float[Array, "frequency *component"]
    budget: dict[str, Float[Array, "frequency *component"]]
    response: Float[Array, "frequency *component"]
    response_phase: Float[Array, "frequency *component"]
    crosstalk: Float[Array, "frequency component axis"] | None = None
    rejection: Float[Array, "frequency component"] | None = None


def traced_transfers(
    build: Callable[[PyTree], Model], settings: PyTree, cycles: Sequence[Cycle], hertz: np.ndarray
) -> tuple[list[Transfer], Flag]:
    """Those of the model `build(settings)` on each cycle's fine steps, and whether they all hold.

    The cycles differ in those steps alone. The work of a derivative grows with the settings that
    vary, which are fewer than the model's numbers that follow them.
    """
    first = cycles[0]
    periods = _stack([first.coarse, *(cycle.fine for cycle in cycles)])
    plain_periods = np.array([settling.count_plain_periods(first.coarse), *[0] * len(cycles)])

    def linearise(settings: PyTree) -> tuple[list[LinearMoves], Scalar]:
        loop = close_quiet_loop(without_signal(build(settings)), first)
        counts = [jacobians.count_moves(loop, cycle.fine) for cycle in cycles]
        # A power of two, so that a new step seldom needs a new compilation.
        most = 1 << (max(counts) - 1).bit_length()
        moves, settled = _linearise(loop, periods, plain_periods, most)
        return [_head(moves, row, count) for row, count in enumerate(counts)], settled

    each, settled = allow_reverse_mode(linearise, jax.tree.map(_above_zero, settings))
    axes = build(settings).axes
    omega = tuple((2 * math.pi * hertz).tolist())
    transfers, stable = zip(
        *(_solve(moves, first.span, axes, omega) for moves in each), strict=True
    )
    return list(transfers), (settled > 0) & jnp.array(stable).all()


def traced_spectrum(
    build: Callable[[PyTree], Model], settings: PyTree, cycle: Cycle, hertz: np.ndarray
) -> Spectrum:
    """On the cycle's fine steps, checked against steps of half their length."""
    cycles = (cycle, cycle.refine(2))
    (transfer, finer), is_sound = traced_transfers(build, settings, cycles, hertz)
    quiet = without_signal(build(settings))
    is_resolved = sensitivity.relative_change(quiet, transfer, finer) < sensitivity.RESOLVED
    holds = is_steady(quiet, cycle) & is_sound & is_resolved
    factor = jnp.where(holds, 1.0, jnp.nan)
    is_vector = quiet.axes.is_vector
    # An unseen component must not spoil the derivatives of the others.
    responds = jnp.abs(transfer.response) > 0
    safe = transfer._replace(response=jnp.where(responds, transfer.response, 1.0))
    budget = sensitivity.noise_budget(quiet, safe)

    def as_given(values: Array, unseen: float) -> Array:
        values = factor * jnp.where(responds, values, unseen)
        return values.T if is_vector else values[0]

    gains = transfer.crosstalk[:, : len({*AXES, *quiet.field_components})]
    crosstalk = safe_sqrt(gains.real**2 + gains.imag**2)
    has_gradient = GRADIENTS.keys() & quiet.axes.components
    return Spectrum(
        frequency=jnp.asarray(hertz),
        sensitivity=as_given(jnp.asarray(safe_sqrt(sum(budget.values()))), jnp.inf),
        budget={name: as_given(jnp.asarray(safe_sqrt(x)), jnp.inf) for name, x in budget.items()},
        response=as_given(jnp.abs(safe.response), 0.0),
        response_phase=as_given(jnp.angle(safe.response), 0.0),
        crosstalk=factor * jnp.moveaxis(crosstalk, -1, 0) if is_vector else None,
        rejection=factor * sensitivity.rejection(quiet, transfer).T if has_gradient else None,
    )


def _above_zero(setting: PyTree) -> PyTree:
    """Noise enters as the root of its level, which has no derivative at 0. Its power has one."""
    if not is_traced(setting) or not eqx.is_inexact_array(setting):
        return setting
    return jnp.where(setting == 0, setting + _NEXT_TO_ZERO, setting)


def _stack(periods: Sequence[Segment]) -> Segment:
    return jax.tree.map(lambda *columns: np.stack(columns), *map(settling.padded, periods))


def _head(moves: LinearMoves, row: int, count: int) -> LinearMoves:
    return jax.tree.map(lambda leaf: leaf[row, :count], moves)


@eqx.filter_jit
def _linearise(
    loop: Loop, periods: Segment, plain_periods: np.ndarray, most: int
) -> tuple[LinearMoves, Scalar]:
    """At `most` so many moves of each period but the first, and 1 if they have all settled in lock.

    Each period starts from the state of the one before. Scans compile the loop only once for all.
    """

    def settle(state: Trajectory, row: PyTree) -> tuple[Trajectory, settling.Settled]:
        settled = settling.settle(loop, state, *row)
        return settled.state, settled

    def record(row: tuple[Trajectory, Segment]) -> LinearMoves:
        _, moves = jacobians.record_moves(loop, *row, np.int64(0), most)
        return jax.tree.map(lambda leaf: leaf.astype(float), moves)

    _, settled = jax.lax.scan(settle, settling.start_silent(loop), (periods, plain_periods))
    settled, periods = jax.tree.map(lambda leaf: leaf[1:], (settled, periods))
    moves = jax.lax.map(record, (settled.state, periods))
    return moves, jnp.all(settled.converged & ~settled.state.lost).astype(float)


@eqx.filter_jit
def _solve(
    moves: LinearMoves, period: float, axes: Axes, omega: tuple[float, ...]
) -> tuple[Transfer, Array]:
    is_stable = PeriodicLoop(jax.lax.stop_gradient(moves), period, axes).is_stable()
    return PeriodicLoop(moves, period, axes).solve(np.array(omega)), jnp.asarray(is_stable)
