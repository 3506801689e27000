"""The extended Kalman filter.

Its state is each cell's spin, then the field's, then each channel's detector's, and last, if there
is a detector or a sampled readout, each channel's output integrated since the last reading. The
channels have independent noise, so it reads them one after another.

In the paper's model the photocurrent's noise also kicks the spin. That correlation is handled by
order: first the filter learns from a reading, then it applies the reading's backaction as a known
input. For short steps the gain of the two together is K = (ΣHᵀ + GS)R⁻¹.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra, covariance
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.holding import hold
from jaxmag.core.rules import choice
from jaxmag.core.settings import declare
from jaxmag.model.axes import Components, Turn, added
from jaxmag.model.cell import Cell, backactions_in
from jaxmag.model.fields.base import noise_densities, start_field
from jaxmag.model.fields.hooks import (
    advance_field,
    field_tilts,
    independent_blocks,
    omega_gradients,
    omegas_of,
    signal_part,
)
from jaxmag.model.parts.hooks import answers
from jaxmag.model.sensors.atoms.amplitude import ScaledModel
from jaxmag.model.sensors.atoms.diffusion import pump_mean, quadratures_of
from jaxmag.model.sensors.base import is_reset
from jaxmag.model.sensors.models import Prior, Probe, Quadratures, Squeezing
from jaxmag.model.sensors.vector import has_three_axes

from . import smoother
from .base import Estimator
from .estimate import Estimate, add_doubt, add_noise, add_triangle, join_prediction, kalman_update
from .filter import Filter, Flags, Innovation, Known, Setup
from .second_order import second_order_noise
from .smoother import SmootherInput
from .spins import Channel, Spin, SpinMove, place_spins

_MOST_IN_SCALARS = 20  # states, however few are coupled: Σ has half their square

_Move: TypeAlias = Callable[[Vector, Vector], Vector]  # of the state and the noises


class EKF(Estimator):
    """The extended Kalman filter, which takes its equations from its beliefs."""

    kind: ClassVar[str] = "ekf"

    covariance: str = declare(
        "means",
        choice("means", "all"),
        'states that carry covariance: "means" (⟨X⟩, ⟨Y⟩ and the field) or "all", as in the paper',
        static=True,
    )

    @answers
    def is_kalman_filter(self) -> bool:
        return True

    @answers
    def running_filter(self, setup: Setup) -> "KalmanFilter":
        sensors = [cell.sensor for cell in setup.cells]
        models = []
        for sensor, learns_amplitude in zip(sensors, setup.learns_amplitude, strict=True):
            model = setup.choose_model(sensor, self.covariance == "all")
            models.append(ScaledModel(model) if learns_amplitude and is_reset(sensor) else model)
        return KalmanFilter(
            **setup.shared,
            spins=place_spins(sensors, models, setup.spin_spreads),
            phase=setup.phase,
            sampled=setup.sampled,
            second_order=setup.second_order,
        )


class KalmanFilter(Filter):
    """The running filter. `Setup` explains its attributes."""

    gives_innovations: ClassVar[bool] = True

    spins: tuple[Spin, ...]
    phase: Scalar | None
    sampled: bool = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)

    @property
    def _n_spin(self) -> int:
        return sum(spin.size for spin in self.spins)

    @property
    def _n_tracked_spin(self) -> int:
        return sum(spin.n_tracked for spin in self.spins)

    @property
    def _each_cell(self) -> list[tuple[Cell, Spin]]:
        return list(zip(self.cells, self.spins, strict=True))

    @property
    def _each_channel(self) -> list[tuple[Cell, Spin, str]]:
        """With the axis that it reads."""
        return [(cell, spin, axis) for cell, spin in self._each_cell for axis in cell.probes]

    @property
    def _field(self) -> slice:
        return slice(self._n_spin, self._n_spin + len(self.field.noise()))

    @property
    def _n_detector(self) -> int:
        return self.detector.size if self.detector else 0

    @property
    def _electronics(self) -> slice:
        start = self._field.stop
        return slice(start, start + self._n_detector * len(self.axes.channels))

    @property
    def _n_integrals(self) -> int:
        return len(self.axes.channels) if self.sampled or self.detector is not None else 0

    @property
    def _is_large(self) -> bool:
        """Whether Σ is an array. Independent terms and poles add few products to its scalars."""
        largest = max(len(block.noise()) for block in independent_blocks(self.field))
        n_field = max(largest, len(self.axes.components))
        n_coupled = self._n_tracked_spin + n_field + (self._n_integrals if self.sampled else 0)
        return n_coupled > algebra.MOST_WRITTEN_OUT or len(self.tracked) > _MOST_IN_SCALARS

    @property
    def tracked(self) -> tuple[int, ...]:
        """The states that carry covariance."""
        end = self._electronics.stop + self._n_integrals
        of_spins = (spin.start + i for spin in self.spins for i in range(spin.n_tracked))
        return (*of_spins, *range(self._n_spin, end))

    def _pad(self, entries: Vector, first: int = 0) -> Vector:
        """A row over the tracked states, with these entries from number `first` on."""
        n_after = len(self.tracked) - first - len(entries)
        return (0.0,) * first + tuple(entries) + (0.0,) * n_after

    def omega(self, state: Estimate) -> Components:
        return omegas_of(signal_part(self.field), state.mean[self._field])

    def total_omega(self, state: Estimate) -> Components:
        return omegas_of(self.field, state.mean[self._field])

    def _omega_covariances(
        self, state: Estimate, gradients: dict[str, Vector]
    ) -> tuple[dict[str, Vector], Components]:
        """For each ω of these gradients in the field's states: ΣHᵀ, and its variance."""
        crosses = {}
        variances = {}
        for axis, gradient in gradients.items():
            slopes = self._pad(gradient, self._n_tracked_spin)
            crosses[axis] = covariance.times_vector(state.covariance, slopes)
            variances[axis] = algebra.dot(crosses[axis], slopes)
        return crosses, variances

    def _signal_covariances(self, state: Estimate) -> tuple[dict[str, Vector], Components]:
        gradients = omega_gradients(signal_part(self.field), state.mean[self._field])
        return self._omega_covariances(state, gradients)

    def omega_variance(self, state: Estimate) -> Components:
        return self._signal_covariances(state)[1]

    def signal_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Components:
        return advance_field(signal_part(self.field), state.mean[self._field], t, span)[1]

    def field_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Components:
        return advance_field(self.field, state.mean[self._field], t, span)[1]

    def atoms_state(self, state: Estimate, t: Scalar, cell: int) -> Vector:
        spin = self.spins[cell]
        return spin.model.atoms_state(self.cells[cell].sensor, spin.of(state.mean))

    def quadratures(self, state: Estimate, t: Scalar, cell: int) -> Quadratures:
        spin = self.spins[cell]
        return spin.model.quadratures(self.cells[cell].sensor, spin.of(state.mean), t)

    def _prior(self, cell: int) -> Prior:
        spin = self.spins[cell]
        return spin.model.start(self.cells[cell].sensor, spin.spread, self.phase)

    def pumped_quadratures(self, t: Scalar, cell: int) -> Quadratures:
        return self.spins[cell].model.quadratures(
            self.cells[cell].sensor, self._prior(cell).mean, t
        )

    def squeezing_of(self, state: Estimate, cell: int) -> Squeezing:
        spin = self.spins[cell]
        sensor = self.cells[cell].sensor
        return spin.model.squeezing_of(sensor, spin.of(state.mean), turning=self.turning)

    def name_means(self, state: Estimate) -> dict[tuple[str, int], PyTree]:
        groups = {}
        for cell, spin in self._each_cell:
            tracked = spin.of(state.mean)[: spin.n_tracked]
            groups[cell.named("scale")] = tracked[: spin.model.first_mean]
            groups[cell.named("spin")] = tracked[spin.model.first_mean :]
        groups |= {
            "field": state.mean[self._field],
            "detector": state.mean[self._electronics],
            "integral": state.mean[self._electronics.stop :] if self.sampled else (),
            "score": jax.tree.leaves(state.increment and state.increment.score),
        }
        return {(name, i): x for name, group in groups.items() for i, x in enumerate(group)}

    def export_smoother(self, state: Estimate) -> SmootherInput | None:
        if state.increment is None:
            return None
        crosses, _ = self._signal_covariances(state)
        of_each_state = (
            dict(zip(crosses, row, strict=True)) for row in zip(*crosses.values(), strict=True)
        )
        joined = tuple(self.axes.over_components(row, state.mean[0]) for row in of_each_state)
        return SmootherInput(state.increment, joined)

    def restart_smoother(self, state: Estimate) -> Estimate:
        if not self.smooth:
            return state
        return state._replace(increment=smoother.blank(len(self.tracked), state.mean[0]))

    def init(self) -> Estimate:
        """The prior: a freshly pumped spin, and the field model's start."""
        zero = jnp.zeros_like(self.sensor.n_atoms)
        field_mean, field_stds = start_field(self.field, zero.dtype)
        detector_stds = tuple(
            std
            for cell, spin, _ in self._each_channel
            for std in _detector_spreads(cell, spin, zero)
        )
        spin = (zero,) * self._n_spin  # `pump` fills it in
        detector = (zero,) * len(detector_stds)
        integrals = (zero,) * self._n_integrals

        mean = (*spin, *field_mean, *detector, *integrals)
        all_stds = (*spin, *field_stds, *detector_stds, *integrals)
        variances = tuple(all_stds[i] ** 2 for i in self.tracked)
        sigma = covariance.independent(variances, zero, as_array=self._is_large)
        return self.restart_smoother(self.pump(Estimate(mean, sigma)))

    def pump(self, state: Estimate) -> Estimate:
        """Start again from the pumped state, keeping what is known of the field."""
        priors = hold(lambda: [self._prior(cell) for cell in range(len(self.cells))])
        pumped = tuple(x for prior in priors for x in prior.mean)
        state = self._propagate(state, lambda mean, _: (*pumped, *mean[self._n_spin :]))
        for spin, prior in zip(self.spins, priors, strict=True):
            state = add_noise(state, prior.covariance, spin.first_row)
            for variance, direction in prior.doubts:
                state = add_doubt(state, variance, direction, spin.first_row)
        return state

    def precess(self, state: Estimate, known: Sequence[Known], control: Components) -> Estimate:
        t, span, *_ = known[0].interval
        # The noises are the field's own, its white ones, and then each probe's backaction.
        densities = (noise_densities(self.field), self.white_noise, backactions_in(self.cells))
        leaves, structure = jax.tree.flatten(densities)
        variances = algebra.multiple(tuple(leaves), span)
        no_noise = (0.0,) * len(variances)

        def move_field(mean: Vector, noise: Vector) -> tuple[Vector, list[Turn]]:
            kicks, white, backaction = jax.tree.unflatten(structure, noise)
            start = mean[self._field]
            end, angles = advance_field(self.field, start, t, span, kicks)
            end, angles = fusion_barrier((end, added(angles, white, control)))
            tilts = field_tilts(self.field, start, end, span) if has_three_axes(self.sensor) else {}
            drives = (each.drive for each in known)
            pairs = zip(self.cells, drives, strict=True)
            return end, [cell.turn(angles, tilts, backaction, drive) for cell, drive in pairs]

        def move(spin_moves: Sequence[SpinMove], mean: Vector, noise: Vector) -> Vector:
            field, turns = move_field(mean, noise)
            each = zip(self.spins, spin_moves, turns, strict=True)
            spins = (x for spin, move_spin, turn in each for x in move_spin(spin.of(mean), turn))
            return (*spins, *field, *mean[self._field.stop :])

        precessions = [
            partial(spin.model.precess, cell.sensor, interval=interval)
            for (cell, spin), (interval, _) in zip(self._each_cell, known, strict=True)
        ]

        def predict_covariance() -> Estimate:
            _, turns = move_field(state.mean, no_noise)
            widened = self._with_second_order(state, t, span) if self.second_order else state
            linear_moves = []
            noises_after = []
            for number, (cell, spin) in enumerate(self._each_cell):
                at = (spin.of(state.mean), turns[number])
                before, after = spin.model.process_noise(cell.sensor, *at, known[number].interval)
                widened = add_noise(widened, before, spin.first_row)
                noises_after.append(after)
                linear_moves.append(spin.linearised(precessions[number], *at))
            pushed = self._push_covariance(widened, partial(move, linear_moves), variances)
            for spin, after in zip(self.spins, noises_after, strict=True):
                pushed = add_noise(pushed, after, spin.first_row)
            return pushed

        mean = move(precessions, state.mean, no_noise)
        predicted = join_prediction(mean, hold(predict_covariance), state)
        return fusion_barrier(predicted, self._exempt_from_barrier(state))

    def _with_second_order(self, state: Estimate, t: Scalar, span: Scalar) -> Estimate:
        gradients = omega_gradients(self.field, state.mean[self._field])
        widened = state
        for cell, spin in self._each_cell:
            own = spin.of(state.mean)
            crosses, variances = self._omega_covariances(state, cell.felt_rows(gradients))
            for axis, cross in crosses.items():
                noise = second_order_noise(
                    turn_at=partial(_generator, cell, spin, own, t, axis),
                    spin=own[: spin.n_tracked],
                    sigma=covariance.block(state.covariance, spin.first_row, spin.n_tracked),
                    with_omega=spin.rows_of(cross),
                    omega_variance=variances[axis],
                    span=span,
                )
                widened = add_triangle(widened, noise, spin.first_row)
        return widened

    def observe(self, state: Estimate, probe: Probe, readings: Vector) -> Estimate:
        if self.detector is not None:
            integrals = algebra.multiple(readings, jnp.sqrt(probe.exposure))
            present = (probe.exposure > 0,) * len(integrals)
            state = self.integrate(state, probe)
            return self.read_sample(state, probe.t, probe.share, integrals, present)[0]

        channels = [Channel(*each, probe, state.mean) for each in self._each_channel]
        for channel, reading in zip(channels, readings, strict=True):
            slopes = self._pad(hold(partial(channel.slopes, state.mean)), channel.spin.first_row)
            innovation = reading - channel.expected(state.mean)
            state, _ = kalman_update(state, self.tracked, slopes, innovation, channel.variance)
        if not any(spin.model.has_backaction for spin in self.spins):
            return state

        def kick(mean: Vector, readings: Vector) -> Vector:
            for channel, reading in zip(channels, readings, strict=True):
                mean = channel.conditioned(mean, reading - channel.expected(mean))
            return mean

        # As in the paper, the Jacobian is taken where the noise is zero.
        expected = tuple(channel.expected(state.mean) for channel in channels)
        moved = self._propagate(state, lambda mean, _: kick(mean, expected))
        return moved._replace(mean=kick(state.mean, readings))

    def integrate(self, state: Estimate, probe: Probe) -> Estimate:
        channels = [Channel(*each, probe, state.mean) for each in self._each_channel]
        variances, structure = jax.tree.flatten([channel.noise_variances for channel in channels])

        def move(mean: Vector, noise: Vector) -> Vector:
            for number, own_noise in enumerate(jax.tree.unflatten(structure, noise)):
                mean = self._integrated(mean, number, channels[number], own_noise)
            return mean

        integrated = self._propagate(state, move, tuple(variances))
        return fusion_barrier(integrated, self._exempt_from_barrier(state))

    def _integrated(self, mean: Vector, number: int, channel: Channel, noise: Vector) -> Vector:
        """The mean after one channel's reading has passed its detector."""
        first = self._electronics.start + number * self._n_detector
        own_electronics = range(first, first + self._n_detector)
        own_integral = self._electronics.stop + number
        electronics, integral = channel.detected(mean, mean[first : own_electronics.stop], noise)
        so_far = mean[own_integral] if self.sampled else 0.0
        values = (*electronics, algebra.total((so_far, integral)))
        mean = channel.conditioned(mean, innovation=noise[0])
        return _with_entries(mean, (*own_electronics, own_integral), values)

    def read_sample(
        self, state: Estimate, t: Scalar, period: Scalar, integrals: Vector, present: Flags
    ) -> tuple[Estimate, tuple[Innovation, ...]]:
        count = len(integrals)
        innovations = []
        for number, integral in enumerate(integrals):
            # The reading is one of the last states itself, which already holds all of its noise.
            slopes = self._pad((1.0,), first=len(self.tracked) - count + number)
            surprise = integral - state.mean[number - count]
            state, innovation = kalman_update(
                state, self.tracked, slopes, surprise, noise=0.0, present=present[number]
            )
            innovations.append(innovation)
        if self.sampled:  # the next sample's integrals start from 0
            zeros = tuple(map(jnp.zeros_like, integrals))
            state = self._propagate(state, lambda mean, _: (*mean[:-count], *zeros))
        return state, tuple(innovations)

    def _exempt_from_barrier(self, state: Estimate) -> Estimate | None:
        """Among many states most stay as they are in a move, and need no barrier after it."""
        return state if len(self.tracked) > algebra.MOST_WRITTEN_OUT else None

    def _propagate(self, state: Estimate, move: _Move, variances: Vector = ()) -> Estimate:
        """The prediction through a move whose noises are independent, with these variances."""
        mean = move(state.mean, (0.0,) * len(variances))
        pushed = hold(lambda: self._push_covariance(state, move, variances))
        return join_prediction(mean, pushed, state)

    def _push_covariance(self, state: Estimate, move: _Move, variances: Vector) -> Estimate:
        """Σ → FΣFᵀ + GQGᵀ, with F and G by automatic differentiation. The mean stays."""
        tracked = self.tracked
        noisy = [k for k, variance in enumerate(variances) if not algebra.is_zero(variance)]

        def move_tracked(point: Vector) -> Vector:
            mean = _with_entries(state.mean, tracked, point[: len(tracked)])
            noise = _with_entries((0.0,) * len(variances), noisy, point[len(tracked) :])
            moved = move(mean, noise)
            return tuple(moved[i] for i in tracked)

        zero = jnp.zeros_like(state.mean[0])
        point = (*(state.mean[i] for i in tracked), *(zero for _ in noisy))
        noise = tuple(variances[k] for k in noisy)
        sigma, transition = covariance.pushed(state.covariance, move_tracked, point, noise)
        return Estimate(
            mean=state.mean,
            covariance=jax.tree.map(lambda entry: jnp.asarray(entry, zero.dtype), sigma),
            increment=None if state.increment is None else state.increment.move(transition),
        )


def _with_entries(vector: Vector, places: Sequence[int], entries: Vector) -> Vector:
    replaced = dict(zip(places, entries, strict=True))
    return tuple(replaced.get(i, x) for i, x in enumerate(vector))


def _generator(
    cell: Cell, spin: Spin, own: Vector, t: Scalar, axis: str, tracked: Vector
) -> Vector:
    return spin.model.generator(cell.sensor, (*tracked, *own[spin.n_tracked :]), t, axis)


def _detector_spreads(cell: Cell, spin: Spin, zero: Scalar) -> Vector:
    if cell.detector is None:
        return ()
    spreads = [zero + spread for spread in cell.detector.initial_spreads()]
    if cell.detector.lags:  # a record that starts at an unknown phase finds it already charged
        response = quadratures_of(cell.sensor, pump_mean(cell.sensor), 0.0).x
        spreads[0] = spin.spread[1] * cell.sensor.responsivity * response
    return tuple(spreads)
