"""The scan over a grid's segments, and what is seen at the end of each."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmag.core.numerics.algebra import Batched, Flag, Scalar
from jaxmag.model.estimators.smoother import SmootherInput, backward_pass
from jaxmag.model.fields.hooks import omegas_of, signal_part

from .averages import Averages
from .closed_loop import Loop
from .moves import advance
from .state import Trajectory, current_commands, estimated_omega, true_quadratures, true_sensor
from .timing.stages import Segment

OF_EACH_CELL = ("spin_x", "spin_y", "spin_z", "spin_y_variance", "squeezing", "squeezing_estimate")


class Observables(eqx.Module):
    """One trajectory, at one time or at each saved time. What does not apply is None.

    Frequencies are deviations from the true Larmor frequency. The spin's moments are those of
    X = J_x/√N and Y = J_y/√N. In a vector field, the field, its estimates and variances and the
    control have a last axis for the estimated components, in alphabetical order. The photocurrent
    then has one for the probes, as it does whenever there are several. With several cells,
    gradients or rotations, that of the control is for the coils. The spin's are over the cells, if
    there are several.

    Attributes:
        time: The time (s).
        omega: The true field, or those terms of a sum that are signal (rad/s).
        omega_estimate: The estimate of that (rad/s).
        filter_variance: The variance that the estimator claims (rad²/s²).
        control: The command for the coil (rad/s).
        spin_x: ⟨X⟩. For another sensor, its signal's change per radian of precession.
        spin_y: ⟨Y⟩. For another sensor, its signal.
        spin_y_variance: The conditional variance V_Y.
        squeezing: ξ², which is 1 for the coherent state.
        squeezing_estimate: The filter's estimate of ξ².
        white_phase: The integral of the field's white noise (rad).
        lost: Whether lock has been lost by now.
        photocurrent: The latest sample of a sampled readout (1/√s).
        omega_smoothed: The smoother's estimate (rad/s), from `rollout` with `run.smooth`.
        smoothed_variance: The variance that the smoother claims (rad²/s²).
        omega_total: All terms of a sum, where `omega` is only some of them (rad/s).
        saturation: The share of the time so far that a coil has spent at its limit.
        spin_z: ⟨Z⟩ of atoms with three axes. For those, the three are the signals along x, y and z.

    Examples:
        >>> import jax
        >>> seen = jm.init(jm.preset("ou"), jax.random.key(0)).observables
        >>> print(f"{seen.squeezing:.2f}", seen.photocurrent)
        1.00 None
    """

    time: Float[Array, "*time"]
    omega: Float[Array, "*time"]
    omega_estimate: Float[Array, "*time"]
    filter_variance: Float[Array, "*time"] | None
    control: Float[Array, "*time"]
    spin_x: Float[Array, "*time"]
    spin_y: Float[Array, "*time"]
    spin_y_variance: Float[Array, "*time"] | None
    squeezing: Float[Array, "*time"] | None
    squeezing_estimate: Float[Array, "*time"] | None
    white_phase: Float[Array, "*time"]
    lost: Bool[Array, "*time"]
    photocurrent: Float[Array, "*time"] | None = None
    omega_smoothed: Float[Array, "*time"] | None = None
    smoothed_variance: Float[Array, "*time"] | None = None
    omega_total: Float[Array, "*time"] | None = None
    saturation: Float[Array, "*time"] | None = None
    spin_z: Float[Array, "*time"] | None = None


class Snapshot(NamedTuple):
    """The observables, the time averages so far, and what the smoother will need."""

    seen: Observables
    averages: Averages
    smoother: SmootherInput | None


def observe(loop: Loop, state: Trajectory, t: Scalar) -> Observables:
    estimator = loop.filter
    estimate = state.estimate
    now = jnp.asarray(t, loop.dtype)
    signal = signal_part(loop.field)
    saturated = state.electronics.saturated
    variance = estimator.omega_variance(estimate)
    total = None if signal is loop.field else omegas_of(loop.field, state.field)
    by_component = {
        "omega": omegas_of(signal, state.field),
        "omega_estimate": estimated_omega(loop, state),
        "filter_variance": variance,
        "white_phase": state.white_phase,
        "omega_total": total,
    }
    values: dict[str, Any] = {
        name: None if vector is None else loop.over_components(vector)
        for name, vector in by_component.items()
    }
    photocurrents = state.photocurrents if loop.sampling else None
    values |= {
        "time": t,
        "control": loop.over_controls(current_commands(loop, state, now)),
        "lost": state.lost,
        "photocurrent": photocurrents and loop.axes.over_channels(photocurrents),
        "saturation": None if saturated is None else saturated / jnp.where(now > 0, now, 1),
    }
    spins = [_observe_spin(loop, state, now, cell) for cell in loop.cell_numbers]
    values |= {name: _over_cells([spin[name] for spin in spins]) for name in OF_EACH_CELL}
    return Observables(**values)


def _observe_spin(loop: Loop, state: Trajectory, t: Scalar, cell: int) -> dict[str, Scalar | None]:
    spin = true_quadratures(loop, state, t, cell)
    sensor = true_sensor(loop, state, cell)
    true = loop.atoms[cell].squeezing_of(sensor, state.atoms[cell], turning=loop.filter.turning)
    estimated = loop.filter.squeezing_of(state.estimate, cell)
    return dict(zip(OF_EACH_CELL, (*spin, *true, estimated.parameter), strict=True))


def _over_cells(values: list[Any]) -> Batched:
    if any(value is None for value in values):
        return None
    return values[0] if len(values) == 1 else jnp.stack(values)


def restart_smoother(loop: Loop, state: Trajectory, saved: Flag) -> Trajectory:
    if not loop.filter.smooth:
        return state
    fresh = loop.filter.restart_smoother(state.estimate)
    estimate = jax.tree.map(
        lambda new, old: old if new is old else jnp.where(saved, new, old), fresh, state.estimate
    )
    return state._replace(estimate=estimate)


def run_segment(
    loop: Loop, state: Trajectory, row: tuple[Segment, Flag], bounds: tuple[int, int] | None = None
) -> tuple[Trajectory, Snapshot]:
    """The row has the segment, and whether its end is a saved time."""
    segment, saved = row
    state = advance(loop, state, segment, bounds)
    return restart_smoother(loop, state, saved), take_snapshot(loop, state, segment.end)


def take_snapshot(loop: Loop, state: Trajectory, t: Scalar) -> Snapshot:
    return Snapshot(
        observe(loop, state, t), state.averages, loop.filter.export_smoother(state.estimate)
    )


def scan_segments(
    loop: Loop,
    state: Trajectory,
    segments: Segment,
    saved: Bool[Array, " segments"],
    bounds: tuple[int, int] | None = None,
) -> tuple[Trajectory, Snapshot]:
    """Run the segments in turn. The caller keeps the snapshots where `saved` is true."""
    run = functools.partial(run_segment, loop, bounds=bounds)
    body = jax.checkpoint(run, prevent_cse=False) if bounds else run  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(body, state, (segments, saved))


def apply_smoother(snapshots: Snapshot) -> Observables:
    """The observables at the saved times, with the smoother's estimate if it ran."""
    seen = snapshots.seen
    if snapshots.smoother is None or seen.filter_variance is None:
        return seen
    _, correction, reduction = backward_pass(snapshots.smoother)
    return eqx.tree_at(
        lambda o: (o.omega_smoothed, o.smoothed_variance),
        seen,
        (seen.omega_estimate + correction, seen.filter_variance - reduction),
        is_leaf=lambda leaf: leaf is None,
    )


def spin_length(seen: Observables) -> Batched:
    in_plane = seen.spin_x**2 + seen.spin_y**2
    return (in_plane if seen.spin_z is None else in_plane + seen.spin_z**2) ** 0.5
