"""The extended Kalman filter.

Its state is the spin model's, then the field's, then each channel's detector's, and last, if there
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

from jaxmag.core.numerics import algebra, covariance, derivatives
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.covariance import Triangle
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.holding import hold
from jaxmag.core.rules import choice
from jaxmag.core.settings import declare
from jaxmag.model.axes import Components, Turn, added, as_turn
from jaxmag.model.electronics.modulation import Drive
from jaxmag.model.fields.base import Field, noise_densities, start_field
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
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel, Squeezing
from jaxmag.model.sensors.vector import backaction_of, has_three_axes

from . import smoother
from .base import Estimator
from .estimate import Estimate, add_doubt, add_noise, add_triangle, join_prediction, kalman_update
from .filter import Filter, Flags, Innovation, Setup
from .second_order import second_order_noise
from .smoother import SmootherInput

_MOST_IN_SCALARS = 20  # states, however few are coupled: Σ has half their square

_Move: TypeAlias = Callable[[Vector, Vector], Vector]  # of the state and the noises
_SpinMove: TypeAlias = Callable[[Vector, Turn], Vector]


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
        model = setup.choose_model(self.covariance == "all")
        if setup.learns_amplitude and is_reset(setup.sensor):
            model = ScaledModel(model)
        return KalmanFilter(
            **setup.shared,
            model=model,
            spin_spread=setup.spin_spread,
            phase=setup.phase,
            sampled=setup.sampled,
            second_order=setup.second_order,
        )


class KalmanFilter(Filter):
    """The running filter. `Setup` explains its attributes."""

    gives_innovations: ClassVar[bool] = True

    model: SpinModel
    spin_spread: tuple[Scalar, Scalar]
    phase: Scalar | None
    sampled: bool = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)

    @property
    def _n_spin(self) -> int:
        return self.model.count_states(self.sensor)[0]

    @property
    def _n_tracked_spin(self) -> int:
        """How many of the spin's states, from the first on, carry covariance."""
        return self.model.count_states(self.sensor)[1]

    @property
    def _spin(self) -> slice:
        return slice(self._n_spin)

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
        return (*range(self._n_tracked_spin), *range(self._n_spin, end))

    def _pad(self, entries: Vector, first: int = 0) -> Vector:
        """A row over the tracked states, with these entries from number `first` on."""
        n_after = len(self.tracked) - first - len(entries)
        return (0.0,) * first + tuple(entries) + (0.0,) * n_after

    def omega(self, state: Estimate) -> Components:
        return omegas_of(signal_part(self.field), state.mean[self._field])

    def total_omega(self, state: Estimate) -> Components:
        return omegas_of(self.field, state.mean[self._field])

    def _omega_covariances(
        self, state: Estimate, field: Field
    ) -> tuple[dict[str, Vector], Components]:
        """The covariance of each of this field's components with each state, and its variance."""
        crosses = {}
        variances = {}
        for axis, gradient in omega_gradients(field, state.mean[self._field]).items():
            slopes = self._pad(gradient, self._n_tracked_spin)
            crosses[axis] = covariance.times_vector(state.covariance, slopes)
            variances[axis] = algebra.dot(crosses[axis], slopes)
        return crosses, variances

    def omega_variance(self, state: Estimate) -> Components:
        return self._omega_covariances(state, signal_part(self.field))[1]

    def signal_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Components:
        return advance_field(signal_part(self.field), state.mean[self._field], t, span)[1]

    def field_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Components:
        return advance_field(self.field, state.mean[self._field], t, span)[1]

    def atoms_state(self, state: Estimate, t: Scalar) -> Vector:
        return self.model.atoms_state(self.sensor, state.mean[self._spin])

    def quadratures(self, state: Estimate, t: Scalar) -> Quadratures:
        return self.model.quadratures(self.sensor, state.mean[self._spin], t)

    def pumped_quadratures(self, t: Scalar) -> Quadratures:
        prior = self.model.start(self.sensor, self.spin_spread, self.phase)
        return self.model.quadratures(self.sensor, prior.mean, t)

    def squeezing_of(self, state: Estimate) -> Squeezing:
        return self.model.squeezing_of(self.sensor, state.mean[self._spin], turning=self.turning)

    def name_means(self, state: Estimate) -> dict[tuple[str, int], PyTree]:
        first = self.model.first_mean
        tracked = state.mean[: self._n_tracked_spin]
        groups = {
            "scale": tracked[:first],
            "spin": tracked[first:],
            "field": state.mean[self._field],
            "detector": state.mean[self._electronics],
            "integral": state.mean[self._electronics.stop :] if self.sampled else (),
            "score": jax.tree.leaves(state.increment and state.increment.score),
        }
        return {(name, i): x for name, group in groups.items() for i, x in enumerate(group)}

    def export_smoother(self, state: Estimate) -> SmootherInput | None:
        if state.increment is None:
            return None
        crosses, _ = self._omega_covariances(state, signal_part(self.field))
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
        detector_stds = self._detector_spreads(zero) * len(self.axes.channels)
        spin = (zero,) * self._n_spin  # `pump` fills it in
        detector = (zero,) * len(detector_stds)
        integrals = (zero,) * self._n_integrals

        mean = (*spin, *field_mean, *detector, *integrals)
        all_stds = (*spin, *field_stds, *detector_stds, *integrals)
        variances = tuple(all_stds[i] ** 2 for i in self.tracked)
        sigma = covariance.independent(variances, zero, as_array=self._is_large)
        return self.restart_smoother(self.pump(Estimate(mean, sigma)))

    def _detector_spreads(self, zero: Scalar) -> Vector:
        if self.detector is None:
            return ()
        spreads = [zero + spread for spread in self.detector.initial_spreads()]
        if self.detector.lags:  # a record that starts at an unknown phase finds it already charged
            response = quadratures_of(self.sensor, pump_mean(self.sensor), 0.0).x
            spreads[0] = self.spin_spread[1] * self.sensor.responsivity * response
        return tuple(spreads)

    def pump(self, state: Estimate) -> Estimate:
        """Start again from the pumped state, keeping what is known of the field."""
        prior = hold(lambda: self.model.start(self.sensor, self.spin_spread, self.phase))
        state = self._propagate(state, lambda mean, _: (*prior.mean, *mean[self._n_spin :]))
        state = add_noise(state, prior.covariance)
        for variance, direction in prior.doubts:
            state = add_doubt(state, variance, direction)
        return state

    def precess(
        self, state: Estimate, interval: Interval, control: Components, drive: Drive
    ) -> Estimate:
        t = interval.t
        span = interval.span
        known_angles = added(control, drive.angles)
        # The noises are the field's own, and then a random turn about each of some axes.
        own_densities = noise_densities(self.field)
        white_noise = added(self.white_noise, backaction_of(self.sensor))
        variances = algebra.multiple((*own_densities, *white_noise.values()), span)
        no_noise = (0.0,) * len(variances)

        def move_field(mean: Vector, noise: Vector) -> tuple[Vector, Turn]:
            start = mean[self._field]
            end, angles = advance_field(self.field, start, t, span, noise[: len(own_densities)])
            random_turn = dict(zip(white_noise, noise[len(own_densities) :], strict=True))
            end, angles = fusion_barrier((end, added(angles, random_turn)))
            tilts = field_tilts(self.field, start, end, span) if has_three_axes(self.sensor) else {}
            return end, as_turn(added(angles, known_angles), added(tilts, drive.tilts))

        def precess_spin(spin: Vector, turn: Turn) -> Vector:
            return self.model.precess(self.sensor, spin, turn, interval)

        def move(move_spin: _SpinMove, mean: Vector, noise: Vector) -> Vector:
            field, turn = move_field(mean, noise)
            return (*move_spin(mean[self._spin], turn), *field, *mean[self._field.stop :])

        def predict_covariance() -> Estimate:
            spin = state.mean[self._spin]
            _, turn = move_field(state.mean, no_noise)
            before, after = self.model.process_noise(self.sensor, spin, turn, interval)
            widened = state
            if self.second_order:
                for noise in self._second_order_noises(state, t, span):
                    widened = add_triangle(widened, noise)
            move_spin = precess_spin
            if self._n_tracked_spin <= algebra.MOST_WRITTEN_OUT:
                move_spin = self._linearised(precess_spin, spin, turn)
            widened = add_noise(widened, before)
            pushed = self._push_covariance(widened, partial(move, move_spin), variances)
            return add_noise(pushed, after)

        mean = move(precess_spin, state.mean, no_noise)
        predicted = join_prediction(mean, hold(predict_covariance), state)
        return fusion_barrier(predicted, self._exempt_from_barrier(state))

    def _linearised(self, move_spin: _SpinMove, spin: Vector, turn: Turn) -> _SpinMove:
        """A linear move with the same Jacobian at this spin and turn.

        The field and its noises reach the spin through the turn alone, so the derivatives in its
        angles serve them all.
        """
        size = self._n_tracked_spin
        angles, structure = jax.tree.flatten(turn)

        def move_tracked(point: Vector) -> Vector:
            whole_spin = (*point[:size], *spin[size:])
            return move_spin(whole_spin, jax.tree.unflatten(structure, point[size:]))[:size]

        typed = (jnp.asarray(x, jnp.result_type(spin[0])) for x in (*spin[:size], *angles))
        slopes = fusion_barrier(derivatives.jacobian(move_tracked, tuple(typed)))

        def linear_move(start: Vector, turn: Turn) -> Vector:
            point = (*start[:size], *jax.tree.leaves(turn))
            return (*algebra.matvec(slopes, point), *start[size:])

        return linear_move

    def _second_order_noises(self, state: Estimate, t: Scalar, span: Scalar) -> list[Triangle]:
        spin = state.mean[self._spin]
        size = self._n_tracked_spin
        crosses, variances = self._omega_covariances(state, self.field)

        def turn_at(axis: str, tracked: Vector) -> Vector:
            return self.model.generator(self.sensor, (*tracked, *spin[size:]), t, axis)

        return [
            second_order_noise(
                turn_at=partial(turn_at, axis),
                spin=spin[:size],
                sigma=state.covariance,
                omega_covariance=crosses[axis],
                omega_variance=variances[axis],
                span=span,
            )
            for axis in crosses
        ]

    def observe(self, state: Estimate, probe: Probe, readings: Vector) -> Estimate:
        if self.detector is None:
            for channel, reading in zip(self.axes.channels, readings, strict=True):
                state = self._observe_channel(state, probe, channel, reading)
            return state
        integrals = algebra.multiple(readings, jnp.sqrt(probe.exposure))
        present = (probe.exposure > 0,) * len(integrals)
        state = self.integrate(state, probe)
        return self.read_sample(state, probe.t, probe.share, integrals, present)[0]

    def _observe_channel(
        self, state: Estimate, probe: Probe, channel: str, reading: Scalar
    ) -> Estimate:
        spin = state.mean[self._spin]
        slope, variance = self.model.model_reading(self.sensor, spin, probe, channel)

        def expect(mean: Vector) -> Scalar:
            return slope * self.model.read(self.sensor, mean[self._spin], probe.t, channel)

        def spin_slopes() -> Vector:
            size = self._n_tracked_spin
            return derivatives.gradient(
                lambda x: expect((*x, *state.mean[size:])), state.mean[:size]
            )

        slopes = self._pad(hold(spin_slopes))
        innovation = reading - expect(state.mean)
        state, _ = kalman_update(state, self.tracked, slopes, innovation, variance)
        if not self.model.has_backaction:
            return state

        def kick(mean: Vector, reading: Scalar) -> Vector:
            surprise = reading - expect(mean)
            spin = self.model.condition(self.sensor, mean[self._spin], probe, surprise)
            return (*spin, *mean[len(spin) :])

        # As in the paper, the Jacobian is taken where the noise is zero.
        expected = expect(state.mean)
        moved = self._propagate(state, lambda mean, _: kick(mean, expected))
        return moved._replace(mean=kick(state.mean, reading))

    def integrate(self, state: Estimate, probe: Probe) -> Estimate:
        integrated = state
        for number in range(len(self.axes.channels)):
            integrated = self._integrate_channel(integrated, probe, number)
        return fusion_barrier(integrated, self._exempt_from_barrier(state))

    def _integrate_channel(self, state: Estimate, probe: Probe, number: int) -> Estimate:
        detector = self.detector
        channel = self.axes.channels[number]
        first = self._electronics.start + number * self._n_detector
        own_electronics = range(first, first + self._n_detector)
        own_integral = self._electronics.stop + number
        spin = state.mean[self._spin]
        slope, variance = self.model.model_reading(self.sensor, spin, probe, channel)
        # The noises are the reading's, then the detector's white one, then one for each state.
        variances: Vector = (variance,)
        if detector is not None:
            white = 0.0 if detector.white is None else detector.white * probe.share
            variances += (white, *detector.noise_variances(probe.share, probe.exposure))

        def move(mean: Vector, noise: Vector) -> Vector:
            spin = mean[self._spin]
            electronics = tuple(mean[i] for i in own_electronics)
            innovation = noise[0]
            reading = slope * self.model.read(self.sensor, spin, probe.t, channel) + innovation
            integral = jnp.sqrt(probe.exposure) * reading
            if detector is not None:
                white_noise = noise[1]
                kicks = noise[2:]
                electronics, output = detector.respond(electronics, probe.share, integral, kicks)
                integral = algebra.total((output * probe.share, white_noise))
            spin = self.model.condition(self.sensor, spin, probe, innovation)
            so_far = mean[own_integral] if self.sampled else 0.0
            places = (*range(len(spin)), *own_electronics, own_integral)
            values = (*spin, *electronics, algebra.total((so_far, integral)))
            return _with_entries(mean, places, values)

        return self._propagate(state, move, variances)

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
