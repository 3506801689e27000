"""The paper's sensor, with the closed forms that make it fast."""

import math
from typing import ClassVar, Self, cast

import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.elementary import cos_sin
from jaxmag.model.parts.hooks import answers, closed_form

from .atoms.exact import build_exact_atoms, check_fits, state_size
from .atoms.moments import GaussianAtoms, MomentModel
from .base import Sensor, reset_rate
from .hooks import amplitude_mismatch, describe_coherence, needs_resets
from .light import pumped_share
from .models import Atoms, Scales, SpinModel
from .spin_half import SpinHalf

# See "Where the Gaussian model holds" in the manual.
FEWEST_GAUSSIAN_ATOMS = 100  # with fewer, its squeezing is off by over 1 %
MOST_GAUSSIAN_PROBING = 0.1  # likewise with a larger M·t


class Orientation(SpinHalf):
    """N spin-½ atoms, pumped along x, precessing about z and probed along y."""

    kind: ClassVar[str] = "orientation"

    @closed_form
    def flow(self, state: Vector, angle: Scalar, t: Scalar, span: Scalar) -> Vector:
        # An exact rotation. A Runge–Kutta step would shorten the spin a little in every turn, and
        # in the Earth's field that outweighs its relaxation.
        kept_y = jnp.exp(-self.decay_rate * span / 2)
        kept_x = kept_y * jnp.exp(-self.measurement_strength * span / 4)
        cos, sin = cos_sin(angle)
        x = kept_x * state[0]
        y = kept_y * state[1]
        return kept_x * (cos * x - sin * y), kept_y * (sin * x + cos * y)

    @answers
    def conditional_atoms(self, exact: bool) -> Atoms:
        return build_exact_atoms(self) if exact else GaussianAtoms()

    @answers
    def conditional_model(self, all_moments: bool) -> SpinModel:
        return MomentModel(all_moments)

    @answers
    def known_scales(self, larmor: float) -> Scales:
        def length(age: float) -> float:
            return math.sqrt(self.n_atoms) / 2 * pumped_share(self, float(self.decay_rate), age)

        def diffusion(age: float) -> float:
            collective = float(self.kappa_coll) * length(age) ** 2
            local = float(self.kappa_loc + reset_rate(self)) / 2
            return collective + local

        decay = float(self.decay_rate + self.measurement_strength + reset_rate(self))
        return Scales(response=length, diffusion=diffusion, decay=decay)

    @answers
    def limit_dephasing(self) -> Scalar:
        return self.kappa_coll + 2 * self.kappa_loc / self.n_atoms

    @answers
    def lock_margin(self, response: Scalar) -> Scalar:
        return 0.0

    @answers
    def check_exact(self) -> None:
        check_fits(self)

    @answers
    def exact_cost(self) -> float:
        # The work on each number of the state, and how much of it equals a Gaussian step.
        resets = 8 if needs_resets(self) else 0
        change_of_basis = (self.n_atoms + 1) / 100
        gaussian_step = 5
        return 1 + state_size(self) * (1 + resets + change_of_basis) / gaussian_step

    @answers
    def sensor_warnings(self, duration: float, precession: float) -> list[str]:
        memory = 1 / self.pump_rate if self.pump_rate else duration
        oldest = min(duration, self.repump_period or duration, memory)
        probed = self.measurement_strength / self.probe_squeezing * oldest
        if self.n_atoms < FEWEST_GAUSSIAN_ATOMS:
            return [
                f"sensor.n_atoms = {self.n_atoms:g} is too small for the Gaussian model: below "
                f"{FEWEST_GAUSSIAN_ATOMS} atoms its squeezing is off by over 1 %. "
                'Use run.atoms = "exact".'
            ]
        if probed > MOST_GAUSSIAN_PROBING:
            return [
                "The probe spreads the spin too far for the Gaussian model: M·t reaches "
                f"{probed:.2g}, and beyond {MOST_GAUSSIAN_PROBING} the squeezing is off by over "
                "1 %. Pump more often."
            ]
        return []

    @answers
    def relaxation_summary(self) -> dict[str, str]:
        return describe_coherence(self.decay_rate + reset_rate(self))

    @answers
    def noise_levels(self, white_noise: float) -> list[float]:
        return [self.efficiency, self.kappa_loc, self.kappa_coll + white_noise]

    @answers
    def signal_mismatch(self, belief: Sensor, duration: float) -> float:
        age = min(duration, self.repump_period or math.inf)
        fading = float(abs(self.decay_rate - cast(Self, belief).decay_rate)) * age
        return amplitude_mismatch(self, belief, "kappa_loc", "kappa_coll") + fading
