"""The settled atoms in known fields, with no noise or feedback, and their signal's harmonics."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxmag.compile.xla import compile_cached
from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Index, Scalar
from jaxmag.core.numerics.derivatives import jacobian
from jaxmag.loop.closed_loop import convert_to_arrays
from jaxmag.loop.timing.clocks import common_period, fixed_clocks
from jaxmag.model.axes import AXES, Components, added, as_turn, larmor_frequency
from jaxmag.model.cell import Cell
from jaxmag.model.electronics.modulation import Tones, drive_of, peak_field
from jaxmag.model.fields.hooks import static_field
from jaxmag.model.model import Model, felt_static
from jaxmag.model.sensors.atoms.choice import classical_atoms
from jaxmag.model.sensors.atoms.diffusion import (
    DiffusingAtoms,
    pump_mean,
    quadratures_of,
)
from jaxmag.model.sensors.base import Sensor, light_shift_of, probes_of, reset_rate
from jaxmag.model.sensors.hooks import (
    follows_bias,
    inner_field,
    running_sensor,
    sensor_flow,
    sensor_transition,
)
from jaxmag.model.sensors.light import Clock, lit_interval
from jaxmag.model.sensors.vector import as_felt, has_three_axes
from jaxmag.model.settings.geometry import with_three_axes

from .derivatives import allow_reverse_mode
from .fixed_point import find_fixed_point

_FEWEST_HARMONICS = 4
_STEPS_FOR_A_HARMONIC = 8  # in the first try
_FIRST_TURN = 0.5  # in a step of the first try, in rad
_PLAIN_PERIODS = 4  # before the state is solved for
# The steps are halved until no number moves by more than this share of itself, and this much.
_RELATIVE_TOLERANCE = 1e-4
_ABSOLUTE_TOLERANCE = 1e-8
_MOST_HALVINGS = 10
MOST_STEPS_TO_SETTLE = 2**20  # in a period


class SteadyState(eqx.Module):
    """What `steady_state` gives under `jit`, `vmap` or `grad`. It is NaN for unsettled atoms.

    Attributes:
        polarisation: The mean signal along x, y and z, over that of fully pumped atoms along x.
            Several cells have a row each.
        in_phase: The cosine part of that, for each probe and each harmonic from the first on.
        quadrature: Its sine part.

    Examples:
        The slope of the zero-field resonance, per rad/s:

        >>> import jax
        >>> def signal(field):
        ...     cell = jm.preset("hanle").replace({"field.z.larmor": field})
        ...     return jm.steady_state(cell).quadrature[0, 0]
        >>> print(f"{jax.grad(signal)(0.0):.2e}")
        -3.39e-04
    """

    polarisation: Float[Array, "*cell axis"]
    in_phase: Float[Array, "channel harmonic"]
    quadrature: Float[Array, "channel harmonic"]


class DrivenAtoms(eqx.Module):
    """`period` is None in a static field. `larmor` is the true one, and `clock` times pulses."""

    sensor: Sensor
    form: DiffusingAtoms
    static: Components
    tones: Tones
    larmor: Scalar
    clock: Scalar
    period: Scalar | None
    harmonics: int = eqx.field(static=True)
    code: str = eqx.field(static=True)

    def flat_start(self) -> tuple[Array, Callable[[Array], PyTree]]:
        """The pumped state as one array, and the way back from such an array."""
        return ravel_pytree(self.form.pumped_mean(self.sensor))

    @property
    def axes(self) -> tuple[str, ...]:
        """Those along which the signal is known."""
        return AXES if has_three_axes(self.sensor) else ("y",)


def driven_atoms(model: Model) -> list[DrivenAtoms]:
    """Those of each cell."""
    truth = model.truth
    period = common_period(model)
    clocks = fixed_clocks(model).values()
    fastest = round(float(period / min(clocks))) if period is not None and len(clocks) > 1 else 1

    def of_cell(cell: Cell, belief: Cell) -> DrivenAtoms:
        sensor = running_sensor(cell.sensor)
        atoms = DrivenAtoms(
            sensor=sensor,
            form=classical_atoms(sensor, model.run.atoms),
            static=added(cell.felt(felt_static(truth)), light_shift_of(sensor)),
            tones=cell.felt_tones(model.modulation.tones),
            larmor=cell.ratio * truth.field.larmor,
            clock=larmor_frequency(belief.felt(static_field(model.belief.field))),
            period=period,
            harmonics=max(_FEWEST_HARMONICS, 2 * fastest),
            code=model.code,
        )
        return convert_to_arrays(atoms, float)

    return list(map(of_cell, with_three_axes(truth.cells), model.believed_cells))


def _fastest_rate(atoms: DrivenAtoms) -> Scalar:
    """Enough for the first try to be stable. A closed form is so at any step."""
    sensor = atoms.sensor
    turning = sensor.harmonic * algebra.total(peak_field(atoms.static, atoms.tones).values())
    rate = turning + reset_rate(sensor) + sensor.kappa_loc
    rate += atoms.form.stiffness(sensor) + sum(map(abs, inner_field(sensor).values()))
    if not follows_bias(sensor):
        rate += sensor.harmonic * jnp.abs(atoms.larmor)
    if sensor_transition.is_answered_by(sensor) or sensor_flow.is_answered_by(sensor):
        return rate
    pumped = pump_mean(sensor)
    at_rest = as_felt(sensor, {}, pumped[0])
    slopes = jacobian(lambda x: tuple(sensor.drift(x, at_rest, 0.0)), pumped)
    return rate + jnp.abs(jnp.array(slopes)).sum(axis=1).max()


def _advance(atoms: DrivenAtoms, state: Array, t: Scalar, span: Scalar) -> Array:
    interval = lit_interval(atoms.sensor, atoms.larmor, Clock(atoms.clock), t, span, True)
    drive = drive_of(atoms.static, atoms.tones, dict.fromkeys(atoms.tones, t), span)
    _, unflatten = atoms.flat_start()
    moved = atoms.form.precessed_mean(atoms.sensor, unflatten(state), as_turn(*drive), interval)
    return ravel_pytree(moved)[0]


def _fourier_parts(atoms: DrivenAtoms, state: Array, period: Scalar, steps: Index) -> Array:
    """Over (cosine or sine, axis, harmonic from 0). On a periodic curve the plain sum is best."""
    sensor = atoms.sensor
    orders = np.arange(atoms.harmonics + 1)
    _, unflatten = atoms.flat_start()
    pumped = tuple(jnp.asarray(x, float) for x in sensor.pumped()[0])
    full_scale = quadratures_of(sensor, pumped, 0.0).x / (
        1 if has_three_axes(sensor) else sensor.harmonic
    )

    def add(index: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, sums = carry
        t = index * period / steps
        spin = atoms.form.quadratures(sensor, unflatten(state), t)
        signals = jnp.array([getattr(spin, axis) for axis in atoms.axes])
        phases = 2 * math.pi * orders * index / steps
        waves = jnp.stack([jnp.cos(phases), jnp.sin(phases)])
        return _advance(atoms, state, t, period / steps), sums + waves[:, None] * signals[
            None, :, None
        ]

    nothing = jnp.zeros((2, len(atoms.axes), len(orders)))
    _, sums = jax.lax.fori_loop(0, steps, add, (state, nothing))
    weights = np.where(orders == 0, 1, 0 if atoms.period is None else 2)
    return sums * weights[None, None] / (steps * full_scale)


class _Try(NamedTuple):
    steps: Index
    state: Array
    parts: Array
    is_settled: Flag
    is_resolved: Flag


def _solve(atoms: DrivenAtoms) -> SteadyState:
    rate = jax.lax.stop_gradient(_fastest_rate(atoms))
    period = 1 / rate if atoms.period is None else atoms.period  # a static field has any period
    fewest = 1 if atoms.period is None else _STEPS_FOR_A_HARMONIC * atoms.harmonics
    first_steps = jnp.clip(rate * period / _FIRST_TURN, fewest, MOST_STEPS_TO_SETTLE).astype(int)

    def run_period(parameters: tuple[DrivenAtoms, Scalar, Index], state: Array) -> Array:
        atoms, period, steps = parameters
        span = period / steps
        return jax.lax.fori_loop(0, steps, lambda k, x: _advance(atoms, x, k * span, span), state)

    def halve(old: _Try) -> _Try:
        plain = jnp.where(old.steps == first_steps, _PLAIN_PERIODS, 0)
        found = find_fixed_point(run_period, (atoms, period, old.steps), old.state, plain)
        parts = _fourier_parts(atoms, found.state, period, old.steps)
        allowed = _RELATIVE_TOLERANCE * jnp.abs(parts) + _ABSOLUTE_TOLERANCE
        is_resolved = jnp.all(jnp.abs(parts - old.parts) <= allowed)
        return _Try(2 * old.steps, found.state, parts, found.converged, is_resolved)

    def goes_on(last: _Try) -> Flag:
        most = jnp.minimum(first_steps * 2**_MOST_HALVINGS, MOST_STEPS_TO_SETTLE)
        return last.is_settled & ~last.is_resolved & (last.steps <= most)

    unknown = jnp.full((2, len(atoms.axes), atoms.harmonics + 1), jnp.nan)
    start, _ = atoms.flat_start()
    last = jax.lax.while_loop(goes_on, halve, _Try(first_steps, start, unknown, True, False))
    cosines, sines = last.parts * jnp.where(last.is_settled & last.is_resolved, 1.0, jnp.nan)
    probed = np.array([atoms.axes.index(probe) for probe in probes_of(atoms.sensor)])
    return SteadyState(cosines[:, 0], cosines[probed, 1:], sines[probed, 1:])


@compile_cached
def _settle_cell(atoms: DrivenAtoms) -> SteadyState:
    return allow_reverse_mode(_solve, atoms)


def settle_atoms(cells: Sequence[DrivenAtoms]) -> SteadyState:
    first, *others = each = list(map(_settle_cell, cells))
    if not others:
        return first
    return SteadyState(
        polarisation=jnp.stack([cell.polarisation for cell in each]),
        in_phase=jnp.concatenate([cell.in_phase for cell in each]),
        quadrature=jnp.concatenate([cell.quadrature for cell in each]),
    )
