"""The scan over a grid's stretches, and what is seen at the end of each."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from ..base.sharding import vary_like
from ..base.speed import Vector
from ..estimation import smoother
from ..estimation.smoother import Trail
from ..physics import gaussian
from .averages import Averages
from .closed_loop import Loop
from .step import Stretch, Trajectory, advance, current_control


class Observables(eqx.Module):
    """One trajectory, at one time or at each saved time. What does not apply is None.

    Frequencies are deviations from the true Larmor frequency (rad/s). The spin's moments are
    those of X = J_x/√N and Y = J_y/√N, `white_phase` is the integral of the field's white
    noise (rad), and `lost` is true once lock has been lost.
    """

    time: Float[Array, "*time"]
    omega: Float[Array, "*time"]
    omega_estimate: Float[Array, "*time"]
    filter_variance: Float[Array, "*time"]
    control: Float[Array, "*time"]
    spin_x: Float[Array, "*time"]
    spin_y: Float[Array, "*time"]
    spin_y_variance: Float[Array, "*time"]
    squeezing: Float[Array, "*time"]
    squeezing_estimate: Float[Array, "*time"]
    white_phase: Float[Array, "*time"]
    lost: Bool[Array, "*time"]
    photocurrent: Float[Array, "*time"] | None = None
    omega_smoothed: Float[Array, "*time"] | None = None
    smoothed_variance: Float[Array, "*time"] | None = None


class Snapshot(NamedTuple):
    """The observables, the time averages so far, and what the smoother will need."""

    seen: Observables
    averages: Averages
    trail: Trail | None
    omega_covariance: Vector | None


def observe(loop: Loop, state: Trajectory, t: Any) -> Observables:
    ekf, estimate, spin = loop.ekf, state.estimate, loop.atoms.moments(state.atoms)
    omega = ekf.omega(estimate)
    shift = ekf.field.larmor - loop.field.larmor
    values: dict[str, Any] = {
        "time": t,
        "omega": state.field[loop.field.omega_index],
        "omega_estimate": omega + shift,
        "filter_variance": ekf.omega_variance(estimate),
        "control": current_control(loop, state),
        "spin_x": spin.x,
        "spin_y": spin.y,
        "spin_y_variance": spin.vy,
        "squeezing": gaussian.squeezing(state.n_atoms, spin, co_rotating=loop.free),
        "squeezing_estimate": gaussian.squeezing(
            ekf.sensor.n_atoms, estimate.spin, co_rotating=loop.free
        ),
        "white_phase": state.white_phase,
        "lost": state.lost,
        "photocurrent": state.detector and state.detector.photocurrent,
    }
    return Observables(**values)


def scan_stretches(
    loop: Loop,
    state: Trajectory,
    stretches: Stretch,
    saved: Bool[Array, " stretches"],
    bounds: tuple[int, int] | None = None,
) -> tuple[Trajectory, Snapshot]:
    """Run the stretches in turn. The caller keeps the snapshots where `saved` is true."""

    def run(state: Trajectory, row: tuple[Stretch, Any]) -> tuple[Trajectory, Snapshot]:
        stretch, saved = row
        state = advance(loop, state, stretch, bounds)
        seen = observe(loop, state, stretch.start + stretch.samples * stretch.steps * stretch.dt)
        estimate = state.estimate
        if not loop.ekf.smooth:
            return state, Snapshot(seen, state.averages, None, None)
        covariance = loop.ekf.omega_covariance(estimate)
        snapshot = Snapshot(seen, state.averages, estimate.trail, covariance)
        estimate = jax.lax.cond(
            saved, lambda e: vary_like(loop.ekf.restart_trail(e), e), lambda e: e, estimate
        )
        return state._replace(estimate=estimate), snapshot

    body = jax.checkpoint(run, prevent_cse=False) if bounds else run  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(body, state, (stretches, saved))


def smoothed(snapshots: Snapshot) -> Observables:
    """The observables at the saved times, with the smoother's estimate if it ran."""
    seen, _, trails, covariances = snapshots
    if trails is None or covariances is None:
        return seen
    _, correction, reduction = smoother.look_back(trails, covariances)
    return eqx.tree_at(
        lambda o: (o.omega_smoothed, o.smoothed_variance),
        seen,
        (seen.omega_estimate + correction, seen.filter_variance - reduction),
        is_leaf=lambda leaf: leaf is None,
    )
