"""The extended Kalman filter.

Its state is the six spin moments, then the field's state, then, for a sampled readout, the
photocurrent integrated since the last sample. The photocurrent's noise also kicks the spin.
That correlation is handled by order: first the filter learns from a reading, then it applies
the reading's backaction as a known input. For short steps the gain of the two together is
K = (ΣHᵀ + GS)R⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..base import speed
from ..base.speed import Matrix, Scalar, Vector
from ..physics import fields, gaussian
from ..physics.fields import Field
from ..physics.gaussian import Moments, Probe
from ..physics.sensor import Sensor
from . import smoother
from .smoother import Trail

_SPIN = len(Moments._fields)
_Y = Moments._fields.index("y")
# The dropped product stays correlated for about σ_φ/σ_ω. This factor also covers its heavy tails.
_SECOND_ORDER = 12.0


class Estimate(NamedTuple):
    """x̃, the upper triangle of Σ over the tracked states, and the smoother's trail if any."""

    mean: Vector
    covariance: Vector
    trail: Trail | None = None

    @property
    def spin(self) -> Moments:
        return Moments(*self.mean[:_SPIN])


class EKF(eqx.Module):
    """The filter, with its own beliefs about the sensor and the field.

    `spin_spread` is the prior standard deviation of ⟨X⟩ and ⟨Y⟩ after pumping, relative to the
    spin's length, and `phase` is the angle about z at which the spin is believed to start.
    `second_order` is for free precession; see `_add_second_order_noise`.
    """

    sensor: Sensor
    field: Field
    spin_spread: tuple[Scalar, Scalar]
    phase: Scalar
    all_moments: bool = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def _signal(self) -> slice:
        return slice(_SPIN, _SPIN + len(self.field.noise()))

    @property
    def tracked(self) -> tuple[int, ...]:
        """The states that carry covariance."""
        spin = range(_SPIN if self.all_moments else 2)
        return (*spin, *range(_SPIN, self._signal.stop + self.sampled))

    @property
    def omega_row(self) -> int:
        return self.tracked.index(_SPIN + self.field.omega_index)

    def omega(self, estimate: Estimate) -> Scalar:
        return estimate.mean[_SPIN + self.field.omega_index]

    def omega_covariance(self, estimate: Estimate) -> Vector:
        """The covariance of ω with each tracked state."""
        return speed.unpack(estimate.covariance)[self.omega_row]

    def omega_variance(self, estimate: Estimate) -> Scalar:
        return self.omega_covariance(estimate)[self.omega_row]

    def init(self) -> Estimate:
        """The prior: a freshly pumped spin, and the field model's start."""
        zero = jnp.zeros_like(self.sensor.n_atoms)
        mean, std = fields.start(self.field, zero.dtype)
        spin, integral = (zero,) * _SPIN, (zero,) * self.sampled
        stds = [(*spin, *std, *integral)[i] for i in self.tracked]
        covariance = speed.pack(len(stds), lambda i, j: stds[i] ** 2 if i == j else zero)
        return self.restart_trail(self.pump(Estimate((*spin, *mean, *integral), covariance)))

    def restart_trail(self, estimate: Estimate) -> Estimate:
        if not self.smooth:
            return estimate
        return estimate._replace(trail=smoother.blank(len(self.tracked), estimate.mean[0]))

    def pump(self, estimate: Estimate) -> Estimate:
        """Start again from the coherent state, keeping what is known of the field."""
        upright = gaussian.coherent_state(self.sensor)

        def pumped(mean: Vector, noise: Vector) -> Vector:
            spin = upright._replace(x=upright.x + noise[0], y=upright.y + noise[1])
            for angle in (self.phase / 4,) * 4:  # small turns, where the rotation is exact
                spin = gaussian.rotate(spin, angle)
            return (*spin, *mean[_SPIN:])

        variances = tuple((spread * upright.x) ** 2 for spread in self.spin_spread)
        return self._propagate(estimate, pumped, variances)

    def field_angle(self, estimate: Estimate, t: Scalar, span: Scalar) -> Scalar:
        """The expected ∫ω dt over the next `span` seconds."""
        return fields.flow(self.field, estimate.mean[self._signal], t, span)[1]

    def precess(self, estimate: Estimate, t: Scalar, span: Scalar, known_angle: Scalar) -> Estimate:
        """Predict over `span` seconds, in which bias and control turn the spin by `known_angle`."""

        def precessed(mean: Vector, noise: Vector) -> Vector:
            signal, angle = speed.settled(
                fields.flow(self.field, mean[self._signal], t, span, noise)
            )
            spin = gaussian.precess(self.sensor, Moments(*mean[:_SPIN]), angle + known_angle, span)
            return (*spin, *signal, *mean[self._signal.stop :])

        variances = tuple(speed.times(q, span) for q in fields.noise_densities(self.field))
        if self.second_order:
            estimate = self._add_second_order_noise(estimate, span)
        return speed.settled(self._propagate(estimate, precessed, variances))

    def _add_second_order_noise(self, estimate: Estimate, span: Scalar) -> Estimate:
        """Allow for δω·δ(spin), the part of the precession that a linearisation drops.

        On a turning spin it outgrows the quantum noise until amplitude and frequency are both
        learnt. It enters as white noise of the same effect, which does not depend on the step:
        the spin's error diffuses about z at a rate proportional to σ_ω·σ_φ.
        """
        sigma, (x, y) = speed.unpack(estimate.covariance), estimate.mean[:2]
        # The spin's covariance halfway through the span, in the frame that turns with it.
        row, dx, dy = sigma[self.omega_row], -y * span / 2, x * span / 2
        (xw, yw), ww = row[:2], row[self.omega_row]
        xx, xy, yy = speed.settled(
            (
                sigma[0][0] + dx * (2 * xw + dx * ww),
                sigma[0][1] + dx * yw + dy * (xw + dx * ww),
                sigma[1][1] + dy * (2 * yw + dy * ww),
            )
        )
        across = jnp.abs(y * y * xx - 2 * x * y * xy + x * x * yy)
        # σ_φ, in a form that stays below 1 when the spin has decayed or its phase is unknown.
        square = x * x + y * y + xx + yy
        spreads = speed.root(jnp.abs(ww) * across)
        share = speed.settled(_SECOND_ORDER * span * spreads / jnp.where(square > 0, square, 1.0))
        added = {(0, 0): share * yy, (0, 1): -share * xy, (1, 1): share * xx}
        covariance = speed.pack(
            len(sigma), lambda i, j: speed.total((sigma[i][j], added.get((i, j), 0.0)))
        )
        return estimate._replace(covariance=speed.settled(covariance))

    def observe(self, estimate: Estimate, probe: Probe, reading: Scalar) -> Estimate:
        """Take in one reading of a continuous readout."""
        slope, variance = gaussian.reading_model(self.sensor, estimate.spin, probe)
        estimate, _, _ = self._update(estimate, _Y, slope, reading, variance, True)

        def kicked(mean: Vector, reading: Scalar) -> Vector:
            spin = Moments(*mean[:_SPIN])
            spin = gaussian.condition(self.sensor, spin, probe, reading - slope * spin.y)
            return (*spin, *mean[_SPIN:])

        # As in the paper, the Jacobian is taken where the noise is zero.
        expected = slope * estimate.spin.y
        moved = self._propagate(estimate, lambda mean, _: kicked(mean, expected), ())
        return moved._replace(mean=kicked(estimate.mean, reading))

    def integrate(self, estimate: Estimate, probe: Probe) -> Estimate:
        """Let a measurement happen whose reading only adds to the detector's integral."""
        slope, variance = gaussian.reading_model(self.sensor, estimate.spin, probe)

        def probed(mean: Vector, noise: Vector) -> Vector:
            spin, surprise = Moments(*mean[:_SPIN]), noise[0]
            integral = mean[-1] + jnp.sqrt(probe.exposure) * (slope * spin.y + surprise)
            spin = gaussian.condition(self.sensor, spin, probe, surprise)
            return (*spin, *mean[self._signal], integral)

        return speed.settled(self._propagate(estimate, probed, (variance,)))

    def read_sample(
        self, estimate: Estimate, integral: Scalar, present: Scalar | bool
    ) -> tuple[Estimate, Scalar, Scalar]:
        """Take in ∫y dt over a sample, if `present`; also give the innovation and its variance."""
        estimate, innovation, variance = self._update(
            estimate, self.tracked[-1], 1.0, integral, 0.0, present
        )
        emptied = self._propagate(
            estimate, lambda mean, _: (*mean[:-1], jnp.zeros_like(integral)), ()
        )
        return emptied, innovation, variance

    def _propagate(
        self, estimate: Estimate, move: Callable[[Vector, Vector], Vector], variances: Vector
    ) -> Estimate:
        """x̃ → move(x̃, 0) and Σ → FΣFᵀ + GQGᵀ, with F and G by automatic differentiation."""
        size, zero = len(self.tracked), jnp.zeros_like(estimate.mean[0])
        noisy = [k for k, variance in enumerate(variances) if not speed.is_zero(variance)]

        def tracked_part(point: Vector) -> Vector:
            mean = dict(enumerate(estimate.mean)) | dict(zip(self.tracked, point, strict=False))
            noise = dict.fromkeys(range(len(variances)), 0.0)
            noise |= dict(zip(noisy, point[size:], strict=True))
            moved = move(tuple(mean.values()), tuple(noise.values()))
            return tuple(moved[i] for i in self.tracked)

        point = (*(estimate.mean[i] for i in self.tracked), *(zero for _ in noisy))
        both = speed.jacobian(tracked_part, point)
        f: Matrix = tuple(row[:size] for row in both)
        f_sigma = speed.matmul(f, speed.unpack(estimate.covariance))
        scaled = [
            (
                *f_sigma[i],
                *(speed.times(g, variances[k]) for g, k in zip(row[size:], noisy, strict=True)),
            )
            for i, row in enumerate(both)
        ]
        return Estimate(
            move(estimate.mean, (0.0,) * len(variances)),
            speed.pack(size, lambda i, j: zero + speed.dot(scaled[i], both[j])),
            estimate.trail and smoother.after_move(estimate.trail, f),
        )

    def _update(
        self,
        estimate: Estimate,
        state: int,
        slope: Scalar,
        reading: Scalar,
        noise: Scalar,
        present: Scalar | bool,
    ) -> tuple[Estimate, Scalar, Scalar]:
        """The Kalman update on reading = slope·x[state] + noise of the given variance."""
        row, sigma = self.tracked.index(state), speed.unpack(estimate.covariance)
        variance = slope * slope * sigma[row][row] + noise
        innovation = reading - slope * estimate.mean[state]
        weight = slope / variance
        if present is not True:
            weight = jnp.where(present, slope / jnp.where(present, variance, 1.0), 0.0)
            innovation = jnp.where(present, innovation, 0.0)
        gain = tuple(weight * covariance for covariance in sigma[row])
        gain_of = dict(zip(self.tracked, gain, strict=True))
        mean = tuple(
            x + gain_of[i] * innovation if i in gain_of else x for i, x in enumerate(estimate.mean)
        )
        covariance = speed.pack(
            len(gain), lambda i, j: sigma[i][j] - gain[i] * slope * sigma[row][j]
        )
        trail = estimate.trail and smoother.after_reading(
            estimate.trail, row, slope, gain, weight, innovation
        )
        return Estimate(mean, covariance, trail), innovation, variance
