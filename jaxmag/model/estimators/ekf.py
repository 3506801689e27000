"""The extended Kalman filter.

Its state is the spin model's, then the field's, then the detector's, and last, if there is a
detector or a sampled readout, the output integrated since the last reading. In the paper's model
the photocurrent's noise also kicks the spin. That correlation is handled by order: first the filter
learns from a reading, then it applies the reading's backaction as a known input. For short steps
the gain of the two together is K = (ΣHᵀ + GS)R⁻¹.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Matrix, Scalar, Vector
from jaxmag.core.numerics.elementary import safe_sqrt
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
from .filter import Filter, Innovation, Setup
from .smoother import SmootherIncrement, SmootherInput

# The dropped product stays correlated for about σ_φ/σ_ω. This factor also covers its heavy tails.
_SECOND_ORDER = 12.0
_MOST_WRITTEN_OUT = 8  # coupled states; beyond them, products in scalars compile for too long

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
        model = setup.choose_model(self.covariance == "all")
        if setup.turning and is_reset(setup.sensor):
            model = ScaledModel(model)
        values = setup._asdict()
        del values["classical"]
        return KalmanFilter(model=model, **values)


class Estimate(NamedTuple):
    """x̃, the upper triangle of Σ over the tracked states, and the smoother's increment if any."""

    mean: Vector
    covariance: Vector
    increment: SmootherIncrement | None = None


class KalmanFilter(Filter):
    gives_innovations: ClassVar[bool] = True

    model: SpinModel
    spin_spread: tuple[Scalar, Scalar]
    phase: Scalar | None
    sampled: bool = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.model.count_states(self.sensor)

    @property
    def _spin(self) -> slice:
        return slice(self._counts[0])

    @property
    def _field(self) -> slice:
        return slice(self._counts[0], self._counts[0] + len(self.field.noise()))

    @property
    def _electronics(self) -> slice:
        start = self._field.stop
        return slice(start, start + (self.detector.size if self.detector else 0))

    @property
    def _integrates(self) -> bool:
        return self.sampled or self.detector is not None

    @property
    def _is_sparse(self) -> bool:
        """Independent terms and poles add few products, however many they are."""
        largest = max(len(block.noise()) for block in independent_blocks(self.field))
        return self._counts[1] + largest + self.sampled <= _MOST_WRITTEN_OUT

    @property
    def tracked(self) -> tuple[int, ...]:
        """The states that carry covariance."""
        end = self._electronics.stop + self._integrates
        return (*range(self._counts[1]), *range(self._counts[0], end))

    def _pad(self, entries: Vector, first: int = 0) -> Vector:
        """A row over the tracked states, with these entries from number `first` on."""
        return (*(0.0,) * first, *entries, *(0.0,) * (len(self.tracked) - first - len(entries)))

    def omega(self, state: Estimate) -> Scalar:
        return signal_part(self.field).omega_of(state.mean[self._field])

    def total_omega(self, state: Estimate) -> Scalar:
        return self.field.omega_of(state.mean[self._field])

    def _find_covariances(self, state: Estimate, field: Field) -> tuple[Vector, Scalar]:
        """The covariance of this field's ω with each tracked state, and its variance."""
        slopes = self._pad(omega_gradient(field, state.mean[self._field]), self._counts[1])
        (cross,) = algebra.matmul((slopes,), algebra.unpack(state.covariance))
        return cross, algebra.dot(cross, slopes)

    def omega_variance(self, state: Estimate) -> Scalar:
        return self._find_covariances(state, signal_part(self.field))[1]

    def signal_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Scalar:
        return advance_field(signal_part(self.field), state.mean[self._field], t, span)[1]

    def field_angle(self, state: Estimate, t: Scalar, span: Scalar) -> Scalar:
        return advance_field(self.field, state.mean[self._field], t, span)[1]

    def quadratures(self, state: Estimate, t: Scalar) -> Quadratures:
        return self.model.quadratures(self.sensor, state.mean[self._spin], t)

    def squeezing_of(self, state: Estimate) -> Squeezing:
        return self.model.squeezing_of(self.sensor, state.mean[self._spin], turning=self.turning)

    def name_means(self, state: Estimate) -> dict[tuple[str, int], PyTree]:
        first, tracked = self.model.first_mean, state.mean[: self._counts[1]]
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
        cross, _ = self._find_covariances(state, signal_part(self.field))
        return state.increment and SmootherInput(state.increment, cross)

    def restart_smoother(self, state: Estimate) -> Estimate:
        if not self.smooth:
            return state
        return state._replace(increment=smoother.blank(len(self.tracked), state.mean[0]))

    def init(self) -> Estimate:
        """The prior: a freshly pumped spin, and the field model's start."""
        zero = jnp.zeros_like(self.sensor.n_atoms)
        mean, std = start_field(self.field, zero.dtype)
        spin, integral = (zero,) * self._counts[0], (zero,) * self._integrates
        spreads = self._list_detector_spreads(zero)
        mean = (*mean, *(zero for _ in spreads))
        stds = [(*spin, *std, *spreads, *integral)[i] for i in self.tracked]
        covariance = algebra.pack(len(stds), lambda i, j: stds[i] ** 2 if i == j else zero)
        return self.restart_smoother(self.pump(Estimate((*spin, *mean, *integral), covariance)))

    def _list_detector_spreads(self, zero: Scalar) -> Vector:
        if self.detector is None:
            return ()
        spreads = [zero + spread for spread in self.detector.initial_spreads()]
        if self.detector.lags:  # a record that starts at an unknown phase finds it already charged
            response = response_and_diffusion(self.sensor, pump_mean(self.sensor), 0.0)[0]
            spreads[0] = self.spin_spread[1] * self.sensor.responsivity * response
        return tuple(spreads)

    def pump(self, state: Estimate) -> Estimate:
        """Start again from the pumped state, keeping what is known of the field."""
        spin, covariance = hold(lambda: self.model.start(self.sensor, self.spin_spread, self.phase))
        return add_noise(
            self._propagate(state, lambda mean, _: (*spin, *mean[len(spin) :])), covariance
        )

    def precess(self, state: Estimate, interval: Interval, control_angle: Scalar) -> Estimate:
        t, span, (_, size), start = interval.t, interval.span, self._counts, self._skip(state)
        known_angle = algebra.total((control_angle, algebra.times(self.carrier, span)))

        def move_with(move_spin: Callable[[Vector, Scalar], Vector]) -> _Move:
            def move(mean: Vector, noise: Vector) -> Vector:
                field, angle = fusion_barrier(
                    advance_field(self.field, mean[self._field], t, span, noise)
                )
                spin = move_spin(mean[self._spin], angle + known_angle)
                return (*spin, *field, *mean[self._field.stop :])

            return move

        def move_spin(spin: Vector, angle: Scalar) -> Vector:
            return self.model.precess(self.sensor, spin, angle, interval)

        def move_covariance() -> Estimate:
            spin = state.mean[self._spin]
            angle = fusion_barrier(self.field_angle(state, t, span)) + known_angle
            before, after = self.model.process_noise(self.sensor, spin, angle, interval)
            widened, linearised = state, move_with(move_spin)
            if self.second_order:
                widened = add_noise(state, self._find_second_order_noise(state, t, span))
            if self._is_sparse:
                # The field and its noises reach the spin through the angle alone.
                slopes = fusion_barrier(
                    algebra.jacobian(
                        lambda x: move_spin((*x[:-1], *spin[size:]), x[-1])[:size],
                        (*spin[:size], angle),
                    )
                )
                linearised = move_with(
                    lambda s, a: (*(algebra.dot(row, (*s[:size], a)) for row in slopes), *s[size:])
                )
            pushed = self._push(add_noise(widened, before), linearised, variances)
            return add_noise(pushed, after)

        variances = tuple(algebra.times(q, span) for q in noise_densities(self.field))
        mean = move_with(move_spin)(state.mean, (0.0,) * len(variances))
        return fusion_barrier(_join(mean, hold(move_covariance), state), start)

    def _find_second_order_noise(self, state: Estimate, t: Scalar, span: Scalar) -> Matrix:
        """The effect of δω·δ(spin), the part of the precession that a linearisation drops.

        On a turning spin it outgrows the quantum noise until amplitude and frequency are both
        learnt. It enters as white noise of the same effect, which does not depend on the step:
        the spin's error diffuses about z at a rate proportional to σ_ω·σ_φ.
        """
        turn = self.model.turn(self.sensor, state.mean[self._spin], t)
        size, sigma = len(turn), algebra.unpack(state.covariance)
        rest = state.mean[size : self._counts[0]]
        generator = algebra.jacobian(
            lambda x: self.model.turn(self.sensor, (*x, *rest), t), state.mean[:size]
        )
        # The spin's covariance halfway through the span, in the frame that turns with it.
        cross, ww = self._find_covariances(state, self.field)
        half = [algebra.times(rate, span / 2) for rate in turn]

        def look_ahead(i: int, j: int) -> Scalar:
            late = algebra.total((cross[i], algebra.times(half[i], ww)))
            return algebra.total(
                (sigma[i][j], algebra.times(half[i], cross[j]), algebra.times(half[j], late))
            )

        ahead = algebra.unpack(fusion_barrier(algebra.pack(size, look_ahead)))
        left = algebra.matmul(generator, ahead)
        turned = algebra.unpack(algebra.pack(size, lambda i, j: algebra.dot(left[i], generator[j])))
        # σ_φ, in a form that stays below 1 when the spin has decayed or its phase is unknown.
        square = algebra.total((algebra.dot(turn, turn), *(turned[i][i] for i in range(size))))
        spreads = safe_sqrt(jnp.abs(ww * algebra.quadratic_form(ahead, turn)))
        share = _SECOND_ORDER * span * spreads / jnp.where(square > 0, square, 1.0)
        return algebra.scale(turned, fusion_barrier(share))

    def observe(self, state: Estimate, probe: Probe, reading: Scalar) -> Estimate:
        if self.detector is not None:
            integral = jnp.sqrt(probe.exposure) * reading
            state = self.integrate(state, probe)
            return self.read_sample(state, probe.t, probe.share, integral, probe.exposure > 0)[0]
        sensor, model, (_, size) = self.sensor, self.model, self._counts
        slope, variance = model.model_reading(sensor, state.mean[self._spin], probe)

        def expect(mean: Vector) -> Scalar:
            return slope * model.read(sensor, mean[self._spin], probe.t)

        slopes = hold(
            lambda: algebra.gradient(lambda x: expect((*x, *state.mean[size:])), state.mean[:size])
        )
        state, _ = self._update(state, self._pad(slopes), reading - expect(state.mean), variance)
        if not model.has_backaction:
            return state

        def kick(mean: Vector, reading: Scalar) -> Vector:
            spin = model.condition(sensor, mean[self._spin], probe, reading - expect(mean))
            return (*spin, *mean[len(spin) :])

        # As in the paper, the Jacobian is taken where the noise is zero.
        expected = expect(state.mean)
        moved = self._propagate(state, lambda mean, _: kick(mean, expected))
        return moved._replace(mean=kick(state.mean, reading))

    def integrate(self, state: Estimate, probe: Probe) -> Estimate:
        sensor, model, detector = self.sensor, self.model, self.detector
        slope, variance = model.model_reading(sensor, state.mean[self._spin], probe)

        variances: Vector = (variance,)
        if detector is not None:
            white = 0.0 if detector.white is None else detector.white * probe.share
            variances += (white, *detector.noise_variances(probe.share, probe.exposure))

        def move(mean: Vector, noise: Vector) -> Vector:
            spin, innovation, electronics = mean[self._spin], noise[0], mean[self._electronics]
            reading = slope * model.read(sensor, spin, probe.t) + innovation
            integral = jnp.sqrt(probe.exposure) * reading
            if detector is not None:
                electronics, output = detector.respond(
                    electronics, probe.share, integral, noise[2:]
                )
                integral = algebra.total((output * probe.share, noise[1]))
            spin = model.condition(sensor, spin, probe, innovation)
            so_far = mean[-1] if self.sampled else 0.0
            return (*spin, *mean[self._field], *electronics, algebra.total((so_far, integral)))

        return fusion_barrier(self._propagate(state, move, variances), self._skip(state))

    def read_sample(
        self, state: Estimate, t: Scalar, period: Scalar, integral: Scalar, present: Flag
    ) -> tuple[Estimate, Innovation]:
        slopes = self._pad((1.0,), len(self.tracked) - 1)
        state, innovation = self._update(state, slopes, integral - state.mean[-1], 0.0, present)
        if self.sampled:
            state = self._propagate(state, lambda mean, _: (*mean[:-1], jnp.zeros_like(integral)))
        return state, innovation

    def _skip(self, state: Estimate) -> Estimate | None:
        """Among many states most stay as they are in a move, and need no barrier after it."""
        return state if len(self.tracked) > _MOST_WRITTEN_OUT else None

    def _propagate(self, state: Estimate, move: _Move, variances: Vector = ()) -> Estimate:
        mean = move(state.mean, (0.0,) * len(variances))
        return _join(mean, hold(lambda: self._push(state, move, variances)), state)

    def _push(self, state: Estimate, move: _Move, variances: Vector) -> Estimate:
        """Σ → FΣFᵀ + GQGᵀ, with F and G by automatic differentiation. The mean stays."""
        tracked, zero = self.tracked, jnp.zeros_like(state.mean[0])
        size = len(tracked)
        noisy = [k for k, variance in enumerate(variances) if not algebra.is_zero(variance)]

        def move_tracked(point: Vector) -> Vector:
            mean = dict(enumerate(state.mean)) | dict(zip(tracked, point, strict=False))
            noise = dict.fromkeys(range(len(variances)), 0.0)
            noise |= dict(zip(noisy, point[size:], strict=True))
            moved = move(tuple(mean.values()), tuple(noise.values()))
            return tuple(moved[i] for i in tracked)

        point = (*(state.mean[i] for i in tracked), *(zero for _ in noisy))
        push = algebra.push_covariance if self._is_sparse else algebra.push_covariance_dense
        covariance, jacobian = push(
            move_tracked, point, state.covariance, tuple(variances[k] for k in noisy)
        )
        return Estimate(
            state.mean,
            tuple(jnp.asarray(entry, zero.dtype) for entry in covariance),
            state.increment and state.increment.move(jacobian),
        )

    def _update(
        self,
        state: Estimate,
        slopes: Vector,
        innovation: Scalar,
        noise: Scalar,
        present: Flag = True,
    ) -> tuple[Estimate, Innovation]:
        """The Kalman update on a reading of slopes·x, plus noise of the given variance."""
        sigma = algebra.unpack(state.covariance)
        (cross,) = algebra.matmul((slopes,), sigma)
        variance = hold(lambda: algebra.total((algebra.dot(cross, slopes), noise)))
        precision = 1 / variance
        if present is not True:
            precision = jnp.where(present, 1 / jnp.where(present, variance, 1.0), 0.0)
            innovation = jnp.where(present, innovation, 0.0)
        gain = tuple(precision * covariance for covariance in cross)
        gain_of = dict(zip(self.tracked, gain, strict=True))
        mean = tuple(
            x + gain_of[i] * innovation if i in gain_of else x for i, x in enumerate(state.mean)
        )
        covariance = algebra.pack(len(gain), lambda i, j: sigma[i][j] - gain[i] * cross[j])
        increment = state.increment and state.increment.read(slopes, gain, precision, innovation)
        return Estimate(mean, covariance, increment), Innovation(innovation, variance)


def _join(mean: Vector, pushed: Estimate, old: Estimate) -> Estimate:
    """A moved mean with its covariance. The smoother's score is a mean that no move changes."""
    increment = (
        pushed.increment and old.increment and pushed.increment._replace(score=old.increment.score)
    )
    return Estimate(mean, pushed.covariance, increment)


def add_noise(state: Estimate, noise: Matrix) -> Estimate:
    """Add to the covariance of the first few states."""
    if not noise:
        return state
    sigma, size = algebra.unpack(state.covariance), len(noise)
    covariance = algebra.pack(
        len(sigma), lambda i, j: algebra.total((sigma[i][j], noise[i][j] if j < size else 0.0))
    )
    return state._replace(covariance=fusion_barrier(covariance, state.covariance))
