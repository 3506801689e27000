"""How fast things happen in the loop, and so how long a step may be. All rates are in 1/s."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.speed import Scalar, Vector
from ..estimation.control import LQR
from ..physics import fields
from ..physics.exact import ExactAtoms
from ..physics.fields import Field, OrnsteinUhlenbeck
from ..physics.sensor import Sensor, decay_rate, information_rate, responsivity, spin_length
from ..physics.waveform import Spline
from .closed_loop import Loop

# A step of this many inverse rates keeps every curve within about 0.3 % of the continuous loop.
_STEP = 1.25


class Rates(NamedTuple):
    """`bandwidth` is the filter's own; `fastest` sets the step, and `initial` the first steps."""

    bandwidth: float
    fastest: float
    initial: float

    @property
    def dt(self) -> float:
        return _STEP / self.fastest


@eqx.filter_jit
def _drift(field: Field, t: Scalar, state: Vector) -> jax.Array:
    return jnp.asarray(field.drift(tuple(state), t))


def _linearised(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The drift's Jacobian at the start, and the initial spread."""
    if isinstance(field, OrnsteinUhlenbeck):
        return np.array([[-float(field.chi)]]), np.array([float(field.initial_std)])
    mean, std = fields.start(field, float)
    slopes = jax.jacfwd(lambda state: _drift(field, np.zeros(()), state))(jnp.asarray(mean))
    return np.asarray(slopes, float), np.asarray(std, float)


def _field_rate(field: Field, duration: float) -> float:
    if isinstance(field, OrnsteinUhlenbeck):
        return 2 * float(field.chi)
    if isinstance(field, Spline):
        return 2 / float(np.median(np.diff(field.knots))) if len(field.knots) > 1 else 0.0
    # Any other model may be nonlinear or driven, so see what an adaptive solver makes of it.
    from scipy.integrate import RK45

    state = np.sum(np.asarray(fields.start(field, float), float), axis=0)
    solver = RK45(
        lambda t, y: np.asarray(_drift(field, np.asarray(t, float), y)),
        0.0,
        state,
        duration,
        rtol=1e-6,
        atol=1e-6 * (np.abs(state).max() or 1e-6),
        first_step=duration * 1e-9,
    )
    steps = []
    while solver.status == "running" and len(steps) < 300:
        solver.step()
        steps.append(solver.step_size or math.nan)
    if solver.status == "failed" or not np.isfinite(steps).all():
        raise ValueError(
            f"The field model {type(field).__name__} turns non-finite near t = {solver.t:g} s "
            "even without noise. Check its drift and its start."
        )
    return _STEP / float(np.median(steps[9:] or steps))  # the first ones only grow


def _spin_diffusion(sensor: Sensor) -> float:
    return float(sensor.kappa_coll * sensor.n_atoms / 4 + sensor.kappa_loc / 2)


def _filter_rate(sensor: Sensor, field: Field, slopes: np.ndarray) -> float:
    """The fastest pole of the steady Kalman filter on (⟨Y⟩, field), from its Hamiltonian."""
    x, size = float(spin_length(sensor)), 1 + len(slopes)
    drift, gain = np.zeros((size, size)), np.zeros((size, size))
    drift[1:, 1:], drift[0, 1 + field.omega_index] = slopes, x
    gain[0, 0] = information_rate(sensor)
    spin = _spin_diffusion(sensor) + float(field.white_noise) * x * x
    noise = np.diag([spin, *map(float, field.noise())])
    hamiltonian = np.block([[drift, noise], [gain, -drift.T]])
    if not np.isfinite(hamiltonian).all():
        return math.inf
    return float(np.abs(np.linalg.eigvals(hamiltonian)).max())


def rates(loop: Loop, duration: float) -> Rates:
    """The rates of a loop whose numbers are known."""
    sensor, belief, field = loop.sensor, loop.ekf.sensor, loop.ekf.field
    slopes, prior = _linearised(field)
    bandwidth = _filter_rate(belief, field, slopes)
    signal, expected = (float(responsivity(s) * spin_length(s)) for s in (sensor, belief))
    # A signal that is stronger than the filter expects speeds the loop up.
    tracking = max(
        bandwidth * max(1.0, signal / expected),
        math.sqrt(information_rate(sensor) * _spin_diffusion(sensor)),
        *(_field_rate(model, duration) for model in (loop.field, field)),
        *(8 * float(decay_rate(s) + s.measurement_strength) for s in (sensor, belief)),
        4 / duration,
    )
    fastest = max(tracking, *(abs(float(carrier)) for carrier in loop.carriers()))
    if loop.free and loop.sampling is None:
        fastest = tracking + 2 * abs(float(field.larmor))
    elif isinstance(loop.control, LQR) and loop.sampling is None:
        # The held gain is right at any step; this only keeps the control's own noise true.
        control = float(loop.control.gain * spin_length(belief))
        fastest = max(fastest, min(control / 2, 3 * tracking))
    if _mismatched(loop):
        fastest *= 2
    if isinstance(loop.atoms, ExactAtoms):
        fastest = max(2.5 * fastest, float(sensor.kappa_loc * sensor.n_atoms))
    spread = max(float(prior.max()), float(np.abs(loop.field.initial()[1]).max()))
    learning = (spread * spread * signal * expected / float(belief.efficiency)) ** (1 / 3)
    collapse = max(float(information_rate(s)) / 4 for s in (sensor, belief))
    return Rates(bandwidth, fastest, max(fastest, learning, collapse, 4 * spread))


def _mismatched(loop: Loop) -> bool:
    """Whether the filter is wrong about the spin's response, which costs the step its order."""
    sensor, belief = loop.sensor, loop.ekf.sensor
    ratios = [f(sensor) / f(belief) for f in (responsivity, spin_length)]
    return any(abs(float(ratio) - 1) > 0.05 for ratio in ratios)
