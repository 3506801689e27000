"""The extended Kalman filter.

Its state is the spin model's, then the field's, then the detector's, and last, if there is a
detector or a sampled readout, the output integrated since the last reading. In the paper's model
the photocurrent's noise also kicks the spin. That correlation is handled by order: first the filter
learns from a reading, then it applies the reading's backaction as a known input. For short steps
the gain of the two together is K = (ΣHᵀ + GS)R⁻¹.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra, covariance, derivatives
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.numerics.covariance import Triangle
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.core.numerics.holding import hold
from jaxmag.core.rules import choice
from jaxmag.core.settings import declare
from jaxmag.model.fields.base import Field, noise_densities, start_field
from jaxmag.model.fields.hooks import advance_field, independent_blocks, omega_gradient, signal_part
from jaxmag.model.parts.hooks import answers
from jaxmag.model.sensors.atoms.amplitude import ScaledModel
from jaxmag.model.sensors.atoms.diffusion import pump_mean, response_and_diffusion
from jaxmag.model.sensors.base import is_reset
from jaxmag.model.sensors.models import Interval, Probe, Quadratures, SpinModel, Squeezing

from . import smoother
from .base import Estimator
from .estimate import Estimate, add_doubt, add_noise, add_triangle, join_prediction, kalman_update
from .filter import Filter, Innovation, Setup
from .second_order import second_order_noise
from .smoother import SmootherInput

_MOST_IN_SCALARS = 20  # states, however few are coupled: Σ has half their square

_Move: TypeAlias = Callable[[Vector, Vector], Vector]  # of the state and the noises
_SpinMove: TypeAlias = Callable[[Vector, Scalar], Vector]  # of the spin and the angle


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
        if setup.turning and is_reset(setup.sensor):
            model = ScaledModel(model)
        return KalmanFilter(
            sensor=setup.sensor,
            field=setup.field,
            detector=setup.detector,
            turning=setup.turning,
            smooth=setup.smooth,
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
    def _electronics(self) -> slice:
        start = self._field.stop
        return slice(start, start + (self.detector.size if self.detector else 0))

    @property
    def _integrates(self) -> bool:
        return self.sampled or self.detector is not None

    @property
    def _is_large(self) -> bool:
        """Whether Σ is an array. Independent terms and poles add few products to its scalars."""
        largest = max(len(block.noise()) for block in independent_blocks(self.field))
        n_coupled = self._n_tracked_spin + largest + (1 if self.sampled else 0)
        return n_coupled > algebra.MOST_WRITTEN_OUT or len(self.tracked) > _MOST_IN_SCALARS

    @property
    def tracked(self) -> tuple[int, ...]:
        """The states that carry covariance."""
        end = self._electronics.stop + (1 if self._integrates else 0)
        return (*range(self._n_tracked_spin), *range(self._n_spin, end))

    def _pad(self, entries: Vector, first: int = 0) -> Vector:
        """A row over the tracked states, with these entries from number `first` on."""
        n_after = len(self.tracked) - first - len(entries)
        return (0.0,) * first + tuple(entries) + (0.0,) * n_after

    def omega(self, state: Estimate) -> Scalar:
        return signal_part(self.field).omega_of(state.mean[self._field])

    def total_omega(self, state: Estimate) -> Scalar:
        return self.field.omega_of(state.mean[self._field])

    def _omega_covariances(self, state: Estimate, field: Field) -> tuple[Vector, Scalar]:
        """The covariance of this field's ω with each tracked state, and its variance."""
        slopes = self._pad(omega_gradient(field, state.mean[self._field]), self._n_tracked_spin)
        cross = covariance.times_vector(state.covariance, slopes)
        return cross, algebra.dot(cross, slopes)

    def omega_variance(self, state: Estimate) -> Scalar:
        return self._omega_covariances(state, signal_part(self.field))[1]

    def signal_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Scalar:
        return advance_field(signal_part(self.field), state.mean[self._field], t, span)[1]

    def field_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Scalar:
        return advance_field(self.field, state.mean[self._field], t, span)[1]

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
            "integral": state.mean[-1:] if self.sampled else (),
            "score": jax.tree.leaves(state.increment and state.increment.score),
        }
        return {(name, i): x for name, group in groups.items() for i, x in enumerate(group)}

    def export_smoother(self, state: Estimate) -> SmootherInput | None:
        if state.increment is None:
            return None
        omega_covariance, _ = self._omega_covariances(state, signal_part(self.field))
        return SmootherInput(state.increment, omega_covariance)

    def restart_smoother(self, state: Estimate) -> Estimate:
        if not self.smooth:
            return state
        return state._replace(increment=smoother.blank(len(self.tracked), state.mean[0]))

    def init(self) -> Estimate:
        """The prior: a freshly pumped spin, and the field model's start."""
        zero = jnp.zeros_like(self.sensor.n_atoms)
        field_mean, field_stds = start_field(self.field, zero.dtype)
        detector_stds = self._detector_spreads(zero)
        spin = (zero,) * self._n_spin  # `pump` fills it in
        detector = (zero,) * len(detector_stds)
        integral = (zero,) if self._integrates else ()

        mean = (*spin, *field_mean, *detector, *integral)
        all_stds = (*spin, *field_stds, *detector_stds, *integral)
        variances = tuple(all_stds[i] ** 2 for i in self.tracked)
        sigma = covariance.independent(variances, zero, as_array=self._is_large)
        return self.restart_smoother(self.pump(Estimate(mean, sigma)))

    def _detector_spreads(self, zero: Scalar) -> Vector:
        if self.detector is None:
            return ()
        spreads = [zero + spread for spread in self.detector.initial_spreads()]
        if self.detector.lags:  # a record that starts at an unknown phase finds it already charged
            response = response_and_diffusion(self.sensor, pump_mean(self.sensor), 0.0)[0]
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

    def precess(self, state: Estimate, interval: Interval, control_angle: Scalar) -> Estimate:
        t = interval.t
        span = interval.span
        known_angle = algebra.total((control_angle, algebra.times(self.carrier, span)))
        variances = tuple(algebra.times(q, span) for q in noise_densities(self.field))

        def precess_spin(spin: Vector, angle: Scalar) -> Vector:
            return self.model.precess(self.sensor, spin, angle, interval)

        def move(move_spin: _SpinMove, mean: Vector, noise: Vector) -> Vector:
            field, angle = fusion_barrier(
                advance_field(self.field, mean[self._field], t, span, noise)
            )
            spin = move_spin(mean[self._spin], angle + known_angle)
            return (*spin, *field, *mean[self._field.stop :])

        def predict_covariance() -> Estimate:
            spin = state.mean[self._spin]
            angle = fusion_barrier(self.field_angle(state, t, span)) + known_angle
            before, after = self.model.process_noise(self.sensor, spin, angle, interval)
            widened = state
            if self.second_order:
                widened = add_triangle(state, self._second_order_noise(state, t, span))
            move_spin = precess_spin
            if not self._is_large:
                move_spin = self._linearised(precess_spin, spin, angle)
            widened = add_noise(widened, before)
            pushed = self._push_covariance(widened, partial(move, move_spin), variances)
            return add_noise(pushed, after)

        mean = move(precess_spin, state.mean, (0.0,) * len(variances))
        predicted = join_prediction(mean, hold(predict_covariance), state)
        return fusion_barrier(predicted, self._exempt_from_barrier(state))

    def _linearised(self, move_spin: _SpinMove, spin: Vector, angle: Scalar) -> _SpinMove:
        """A linear move with the same Jacobian at this spin and angle.

        The field and its noises reach the spin through the angle alone, so one derivative in the
        angle serves them all.
        """
        size = self._n_tracked_spin

        def move_tracked(point: Vector) -> Vector:
            *tracked, turn = point
            return move_spin((*tracked, *spin[size:]), turn)[:size]

        slopes = fusion_barrier(derivatives.jacobian(move_tracked, (*spin[:size], angle)))

        def linear_move(start: Vector, turn: Scalar) -> Vector:
            point = (*start[:size], turn)
            return (*(algebra.dot(row, point) for row in slopes), *start[size:])

        return linear_move

    def _second_order_noise(self, state: Estimate, t: Scalar, span: Scalar) -> Triangle:
        spin = state.mean[self._spin]
        size = self._n_tracked_spin
        omega_covariance, omega_variance = self._omega_covariances(state, self.field)
        return second_order_noise(
            turn_at=lambda tracked: self.model.turn(self.sensor, (*tracked, *spin[size:]), t),
            spin=spin[:size],
            sigma=state.covariance,
            omega_covariance=omega_covariance,
            omega_variance=omega_variance,
            span=span,
        )

    def observe(self, state: Estimate, probe: Probe, reading: Scalar) -> Estimate:
        if self.detector is not None:
            integral = jnp.sqrt(probe.exposure) * reading
            state = self.integrate(state, probe)
            return self.read_sample(state, probe.t, probe.share, integral, probe.exposure > 0)[0]
        slope, variance = self.model.model_reading(self.sensor, state.mean[self._spin], probe)

        def expect(mean: Vector) -> Scalar:
            return slope * self.model.read(self.sensor, mean[self._spin], probe.t)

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
        detector = self.detector
        slope, variance = self.model.model_reading(self.sensor, state.mean[self._spin], probe)

        # The noises are the reading's, then the detector's white one, then one for each state.
        variances: Vector = (variance,)
        if detector is not None:
            white = 0.0 if detector.white is None else detector.white * probe.share
            variances += (white, *detector.noise_variances(probe.share, probe.exposure))

        def move(mean: Vector, noise: Vector) -> Vector:
            spin = mean[self._spin]
            electronics = mean[self._electronics]
            innovation = noise[0]
            reading = slope * self.model.read(self.sensor, spin, probe.t) + innovation
            integral = jnp.sqrt(probe.exposure) * reading
            if detector is not None:
                white_noise = noise[1]
                kicks = noise[2:]
                electronics, output = detector.respond(electronics, probe.share, integral, kicks)
                integral = algebra.total((output * probe.share, white_noise))
            spin = self.model.condition(self.sensor, spin, probe, innovation)
            so_far = mean[-1] if self.sampled else 0.0
            return (*spin, *mean[self._field], *electronics, algebra.total((so_far, integral)))

        integrated = self._propagate(state, move, variances)
        return fusion_barrier(integrated, self._exempt_from_barrier(state))

    def read_sample(
        self, state: Estimate, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[Estimate, Innovation]:
        # The reading is the last state itself, which already holds all of its noise.
        slopes = self._pad((1.0,), first=len(self.tracked) - 1)
        state, innovation = kalman_update(
            state, self.tracked, slopes, integral - state.mean[-1], noise=0.0, present=present
        )
        if self.sampled:  # the next sample's integral starts from 0
            state = self._propagate(state, lambda mean, _: (*mean[:-1], jnp.zeros_like(integral)))
        return state, innovation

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
