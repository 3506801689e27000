"""How fast things happen in the loop, and so how long a step may be. All rates are in 1/s."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.digests import Memo
from ..estimation.control import LQR
from ..physics import fields
from ..physics.fields import Field, OrnsteinUhlenbeck
from ..physics.sensor import Sensor, decay_rate, information_rate
from ..physics.waveform import Spline
from .closed_loop import Loop
from .field_step import Model, find_field_step
from .identity import digest_code, is_users
from .step import LONGEST_STAGE

# A step of this many inverse rates keeps every curve within about 0.5 % of the continuous loop.
_STEP = 1.25
_AGES = 6
# What a model's trials may ask for: this many times the steps, or up to this many in all.
_MOST_REFINEMENT, _AFFORDABLE_STEPS = 16, 2**19

_solver_rates: Memo[float] = Memo()


class Rates(NamedTuple):
    """`bandwidth` is the filter's own, and `initial` is the rate of the first transient.

    The loop slows as the spin decays, so the `steps` that suit it vary with the time since pumping.
    `unresolved` names the models that would need a step beyond what can be afforded.
    """

    bandwidth: float
    initial: float
    ages: np.ndarray
    steps: np.ndarray
    unresolved: tuple[str, ...]

    @property
    def dt(self) -> float:
        """A step that suits the whole run."""
        return float(self.steps.min())

    def between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.minimum(*(np.interp(age, self.ages, self.steps) for age in (start, end)))


@eqx.filter_jit
def _drift(model: Model, t: Any, state: Any) -> jax.Array:
    return jnp.asarray(model.field.drift(tuple(state), t))


def _linearised(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The drift's Jacobian at the start, and the initial spread."""
    if isinstance(field, OrnsteinUhlenbeck):
        return np.array([[-float(field.chi)]]), np.array([float(field.initial_std)])
    (mean, std), model = fields.start(field, float), Model(field, digest_code(field))
    slopes = jax.jacfwd(lambda state: _drift(model, np.zeros(()), state))(jnp.asarray(mean))
    return np.asarray(slopes, float), np.asarray(std, float)


def _field_rate(field: Field, duration: float) -> float:
    if isinstance(field, OrnsteinUhlenbeck):
        # While the variance falls to its steady level, the step's error grows with each e-fold.
        rate = 2 * float(field.chi)
        fall = np.log(field.initial_std**2 * rate / field.q) if field.initial_std * rate else 0.0
        return rate * max(1.0, min(rate * duration, fall, 700) / 10) ** 0.25
    if isinstance(field, Spline):
        return 2 / float(np.median(np.diff(field.knots))) if len(field.knots) > 1 else 0.0
    model = Model(field, digest_code(field))
    return _solver_rates.get((model.key, duration), lambda: _solver_rate(model, duration))


def _solver_rate(model: Model, duration: float) -> float:
    """A first guess for a nonlinear or driven model: what an adaptive solver makes of it."""
    from scipy.integrate import RK45

    field = model.field
    state = np.sum(np.asarray(fields.start(field, float), float), axis=0)
    solver = RK45(
        lambda t, y: np.asarray(_drift(model, np.asarray(t, float), y)),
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


def _length(sensor: Sensor, age: float) -> float:
    """⟨X⟩ at this time after pumping."""
    return math.sqrt(sensor.n_atoms) / 2 * math.exp(-float(decay_rate(sensor)) * age)


def _spin_diffusion(sensor: Sensor, field: Field, age: float) -> float:
    phase_noise = float(sensor.kappa_coll + field.white_noise)
    return phase_noise * _length(sensor, age) ** 2 + float(sensor.kappa_loc) / 2


def _filter_rate(loop: Loop, slopes: np.ndarray, age: float) -> float:
    """The fastest pole of the steady Kalman filter on (⟨Y⟩, field), from its Hamiltonian."""
    sensor, field = loop.ekf.sensor, loop.ekf.field
    x, size = _length(sensor, age), 1 + len(slopes)
    drift, gain = np.zeros((size, size)), np.zeros((size, size))
    drift[1:, 1:], drift[0, 1 + field.omega_index] = slopes, x
    gain[0, 0] = information_rate(sensor)
    noise = np.diag([_spin_diffusion(sensor, field, age), *map(float, field.noise())])
    hamiltonian = np.block([[drift, noise], [gain, -drift.T]])
    if not np.isfinite(hamiltonian).all():
        return math.inf
    return float(np.abs(np.linalg.eigvals(hamiltonian)).max())


def _fastest(loop: Loop, slopes: np.ndarray, floor: float, age: float) -> float:
    sensor, belief = loop.sensor, loop.ekf.sensor
    response = math.sqrt(information_rate(sensor) * sensor.efficiency)
    response /= math.sqrt(information_rate(belief) * belief.efficiency)
    length = _length(sensor, age) / _length(belief, age)
    # A signal that is stronger than the filter expects speeds the loop up.
    tracking = max(
        _filter_rate(loop, slopes, age) * max(1.0, response * length),
        math.sqrt(information_rate(sensor) * _spin_diffusion(sensor, loop.field, age)),
        floor,
    )
    fastest = max(tracking, *(abs(float(carrier)) for carrier in loop.carriers()))
    if loop.free and loop.sampling is None:
        fastest = tracking + 2 * abs(float(loop.ekf.field.larmor))
    elif isinstance(loop.control, LQR) and loop.sampling is None:
        # The held gain is right at any step; this only keeps the control's own noise true.
        control = float(loop.control.gain) * _length(belief, age)
        fastest = max(fastest, min(control / 2, 3 * tracking))
    # The step is only second order in a misjudged response of the spin, and in white noise,
    # which matters where it is misjudged or rivals the shot noise.
    white = (float(loop.field.white_noise), float(loop.ekf.field.white_noise))
    expected, noise = (float(max(field.noise())) for field in (loop.ekf.field, loop.field))
    signal = float(information_rate(sensor)) * _length(sensor, age) ** 2
    if max(abs(response - 1), abs(length - 1)) > 0.05 or not math.isclose(*white, rel_tol=0.1):
        fastest *= 2.5
    elif white[0] > 0:
        fastest = max(fastest, 2.2 * min((signal * white[0]) ** 0.5, (signal * expected) ** 0.25))
    if expected > 2 * noise:  # the error is then mostly shot noise, which the step gets less well
        fastest = max(fastest, 1.25 * tracking)
    return fastest


def _overshoots(loop: Loop, dt: float) -> bool:
    """Whether a law, held for a stage, would turn the spin past the point that it steers to."""
    sensor, hold = loop.ekf.sensor, jnp.asarray(LONGEST_STAGE * dt)
    x, zero = jnp.asarray(_length(sensor, 0)), jnp.zeros(())
    # Secants over the estimate's jitter in a step, since a switching law has no slope.
    jitter = min(max(float(information_rate(sensor) * hold) ** -0.5, 0.5), 0.1 * float(x))
    above, below = (loop.control.law(x, zero + y, zero, hold) for y in (jitter, -jitter))
    return bool(abs(above - below) * x * hold > 2.002 * jitter)


def shortest_step(dt: float, duration: float) -> float:
    """How far a step of `dt` may be refined before a warning takes the place of more work."""
    return min(dt / _MOST_REFINEMENT, duration / _AFFORDABLE_STEPS)


def _suit_models(loop: Loop, duration: float, steps: np.ndarray) -> tuple[float, tuple[str, ...]]:
    """The longest step that the fields and the controller allow, and those that allow none."""
    dt, shortest, unresolved = float(steps.max()), shortest_step(steps.min(), duration), []
    if not shortest > 0:
        return dt, ()
    for field in (loop.field, loop.ekf.field):
        if type(field) not in (OrnsteinUhlenbeck, Spline):
            dt, resolved = find_field_step(field, duration, dt, shortest)
            unresolved += [] if resolved else [type(field).__name__]
    if is_users(loop.control) and loop.sampling is None:
        while (overshoots := _overshoots(loop, dt)) and dt > shortest:
            dt = max(dt / 1.25, shortest)
        unresolved += [type(loop.control).__name__] if overshoots else []
    return dt, tuple(dict.fromkeys(unresolved))


@np.errstate(all="ignore")  # absurd settings give infinite rates, which the grid refuses
def rates(loop: Loop, duration: float, exact: bool) -> Rates:
    """The rates of a Gaussian loop whose numbers are known, or of its `exact` twin."""
    sensors = (loop.sensor, loop.ekf.sensor)
    slopes, prior = _linearised(loop.ekf.field)
    decay = max(float(decay_rate(s) + s.measurement_strength) for s in sensors)
    floor = max(
        8 * decay, 4 / duration, *(_field_rate(f, duration) for f in (loop.field, loop.ekf.field))
    )
    ages = np.linspace(0, min(duration, 4 / decay), _AGES)
    fastest = np.array([_fastest(loop, slopes, floor, age) for age in ages])
    if exact:
        fastest = np.maximum(2.5 * fastest, float(loop.sensor.kappa_loc * loop.sensor.n_atoms))
    longest, unresolved = _suit_models(loop, duration, _STEP / fastest)
    spread = max(float(prior.max()), *map(float, loop.field.initial()[1]))
    signal = max(float(information_rate(s)) * _length(s, 0) ** 2 for s in sensors)
    collapse = max(float(information_rate(s)) / 4 for s in sensors)
    initial = max(fastest[0], (spread * spread * signal) ** (1 / 3), collapse, 4 * spread)
    steps = np.minimum(_STEP / fastest, longest)
    return Rates(_filter_rate(loop, slopes, 0), initial, ages, steps, unresolved)
