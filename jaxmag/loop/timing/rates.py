"""How fast things happen in the loop, and so how long a step may be. All rates are in 1/s."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.model.controllers.base import Signals
from jaxmag.model.controllers.hooks import controller_rate, start_controller, update_control
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.estimators.hooks import estimator_rate
from jaxmag.model.fields.base import Field, start_field
from jaxmag.model.fields.hooks import field_rate, independent_blocks, omega_gradient
from jaxmag.model.inspection.digests import Traced, digest_code
from jaxmag.model.model import Model
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.base import Sensor, information_rate, reset_rate
from jaxmag.model.sensors.hooks import known_scales, sensor_rate
from jaxmag.model.sensors.models import Scales

from .field_trials import drift_slopes, find_span, guess_step
from .sensor_scales import as_field, sensor_scales
from .stages import LONGEST_STAGE

# A step of this many inverse rates keeps every curve within about 0.5 % of the continuous loop.
_STEP = 1.25
_UNMOVED = 0.1  # a pole that the filter moves by less than this share is still the field's own
_AGES = 6
# What a model's trials may ask for: this many times the steps, or up to this many in all.
_MOST_REFINEMENT, _AFFORDABLE_STEPS = 16, 2**19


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


@contextlib.contextmanager
def use_known_numbers(model: Model) -> Iterator[Model]:
    """The model's numbers, and a context that computes at once inside a transformation."""
    if is_traced(model):  # under `grad` alone the values are still there
        model = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, model
        )
    if is_traced(model):
        raise ValueError(
            "The step is chosen from the experiment's numbers, which are traced here. Call "
            "time_grid(experiment) outside jit and vmap, and pass its result as `grid`."
        )
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        yield model


@np.errstate(all="ignore")  # absurd settings give infinite rates, which the grid refuses
def loop_rates(model: Model, tolerance: float = 2e-3) -> Rates:
    """The rates of an experiment whose numbers are known, even inside a JAX transformation.

    `tolerance` is on the motion of a sensor that has no closed form.
    """
    with use_known_numbers(model) as known:
        twin = known.with_run(precision="double", atoms="gaussian")
        loop = close_loop(twin, known.readout.sample_period)
        return _Survey(known, loop).loop_rates(known.run.atoms == "exact", tolerance)


def shortest_step(dt: float, duration: float) -> float:
    """How far a step of `dt` may be refined before a warning takes the place of more work."""
    return min(dt / _MOST_REFINEMENT, duration / _AFFORDABLE_STEPS)


def _diffuse(scales: Scales, field: Field, age: float) -> float:
    """The probed variable's variance per second, with the field's white noise."""
    return scales.diffusion(age) + float(field.white_noise) * scales.response(age) ** 2


def _find_jump_rate(sensor: Sensor) -> float:
    """How often single atoms jump, at the height of a pulse: an exact stage allows for few."""
    pulsed = sensor.pump_rate / sensor.pump_duty - sensor.pump_rate if sensor.pump_duty else 0.0
    return float((sensor.kappa_loc + 2 * (reset_rate(sensor) + pulsed)) * sensor.n_atoms)


def _find_hum_rate(detector: StateSpace | None) -> float:
    lines = [p.frequency for p in detector.poles if p.frequency is not None] if detector else []
    return 2 * float(max(lines, default=0.0))


def _spread_of(field: Field) -> float:
    return max(map(float, field.initial()[1]))


def _solved_poles(field: Field) -> list[complex]:
    """The poles of users' fields that state their own rate, and so ask for no step on these."""
    stating = [block for block in independent_blocks(field) if "rate" in own_closed_forms(block)]
    return [pole for block in stating for pole in np.linalg.eigvals(drift_slopes(block)) if pole]


def _without_poles(poles: np.ndarray, solved: list[complex]) -> np.ndarray:
    """A Hamiltonian's poles, less each pair ±λ of the `solved` that the filter leaves in place."""
    for pole in (sign * pole for pole in solved for sign in (1, -1)):
        distances = np.abs(poles - pole)
        if distances.min() < _UNMOVED * abs(pole):
            poles = np.delete(poles, np.argmin(distances))
    return poles


class _Survey:
    """The rates of one loop. An estimator of a user's is taken to be as fast as the EKF."""

    def __init__(self, model: Model, loop: Loop) -> None:
        duration = model.run.duration
        self.loop = loop
        self.duration = duration
        self.estimator = model.estimator
        self.sensors = (loop.sensor, loop.filter.sensor)
        self.carriers = (float(loop.carrier), float(loop.filter.carrier))
        self.scales = [
            sensor_scales(part.sensor, float(part.field.larmor), carrier, duration)
            for part, carrier in zip((loop, loop.filter), self.carriers, strict=True)
        ]
        self.information = [float(information_rate(sensor)) for sensor in self.sensors]
        believed = loop.filter.field
        self.fields = [*independent_blocks(loop.field), *independent_blocks(believed)]
        self.slopes = np.asarray(
            linalg.block_diag(*map(drift_slopes, independent_blocks(believed)))
        )
        self.solved_poles = _solved_poles(believed)
        # A limit cuts the control's jitter, and a misjudged coil passes it on to the estimate.
        self.jitter_matters = loop.has_limit or not eqx.tree_equal(loop.coil, loop.believed_coil)
        self.coupling = np.array(omega_gradient(believed, start_field(believed, float)[0]), float)

    def loop_rates(self, exact: bool, tolerance: float) -> Rates:
        loop, duration = self.loop, self.duration
        decay = max(scales.decay for scales in self.scales)
        floor = max(
            8 * decay,
            4 / duration,
            *(scales.floor for scales in self.scales),
            *map(self._find_field_rate, self.fields),
            *map(_find_hum_rate, (loop.detector, loop.filter.detector)),
            float(estimator_rate(self.estimator)),
        )
        ages = np.linspace(0, min(duration, 4 / decay) if decay else duration, _AGES)
        fastest = np.array([self._find_fastest(floor, age) for age in ages])
        if exact:
            fastest = np.maximum(2.5 * fastest, _find_jump_rate(loop.sensor))
        longest, unresolved = self._try_parts(_STEP / fastest, tolerance)
        spread = max(_spread_of(loop.field), _spread_of(loop.filter.field))
        signal = max(
            i * s.response(0) ** 2 for i, s in zip(self.information, self.scales, strict=True)
        )
        initial = max(
            fastest[0], (spread * spread * signal) ** (1 / 3), max(self.information) / 4, 4 * spread
        )
        return Rates(
            self._find_filter_rate(0),
            initial,
            ages,
            np.minimum(_STEP / fastest, longest),
            unresolved,
        )

    def _find_field_rate(self, field: Field) -> float:
        rate = field_rate(field, self.duration)
        return _STEP / guess_step(field, self.duration) if rate is None else float(rate)

    def _find_filter_rate(self, age: float) -> float:
        """The fastest pole of the steady Kalman filter on (⟨Y⟩, field), from its Hamiltonian."""
        scales, field, size = self.scales[1], self.loop.filter.field, 1 + len(self.slopes)
        drift, gain = np.zeros((size, size)), np.zeros((size, size))
        drift[1:, 1:], drift[0, 1:] = self.slopes, scales.response(age) * self.coupling
        gain[0, 0] = self.information[1]
        noise = np.diag([_diffuse(scales, field, age), *map(float, field.noise())])
        hamiltonian = np.block([[drift, noise], [gain, -drift.T]])
        if not np.isfinite(hamiltonian).all():
            return math.inf
        poles = _without_poles(np.linalg.eigvals(hamiltonian), self.solved_poles)
        return float(np.abs(poles).max())

    def _find_fastest(self, floor: float, age: float) -> float:
        loop, (true, believed) = self.loop, self.scales
        response = float(loop.sensor.responsivity / loop.filter.sensor.responsivity)
        length = true.response(age) / believed.response(age) if believed.response(age) else 1.0
        # A signal that is stronger than the filter expects speeds the loop up.
        tracking = max(
            self._find_filter_rate(age) * max(1.0, response * length),
            math.sqrt(self.information[0] * _diffuse(true, loop.field, age)),
            floor,
        )
        turning = [
            s.oscillation + s.harmonic * abs(c)
            for s, c in zip(self.scales, self.carriers, strict=True)
        ]
        fastest = max(tracking, *turning)
        if loop.sampling is None:
            # A held gain is right at any step; this only keeps the control's own noise true.
            control = float(controller_rate(loop.control, believed.response(age)) or 0.0)
            fastest = max(fastest, tracking + 2 * turning[1], min(control / 2, 3 * tracking))
            if self.jitter_matters:
                lag = loop.believed_coil.block.bandwidth
                fastest = max(fastest, 2 * min(control, math.sqrt(2 * control * (lag or math.inf))))
        # The step is only second order in a misjudged response of the spin, and in white noise,
        # which matters where it is misjudged or rivals the shot noise.
        white = (float(loop.field.white_noise), float(loop.filter.field.white_noise))
        expected, noise = (float(max(field.noise())) for field in (loop.filter.field, loop.field))
        signal = self.information[0] * true.response(age) ** 2
        if max(abs(response - 1), abs(length - 1)) > 0.05 or not math.isclose(*white, rel_tol=0.1):
            fastest *= 2.5
        elif white[0] > 0:
            fastest = max(
                fastest, 2.2 * min((signal * white[0]) ** 0.5, (signal * expected) ** 0.25)
            )
        if (
            expected > 2 * noise
        ):  # the error is then mostly shot noise, which the step gets less well
            fastest = max(fastest, 1.25 * tracking)
        return fastest

    def _try_parts(self, steps: np.ndarray, tolerance: float) -> tuple[float, tuple[str, ...]]:
        """The longest step that the parts without closed forms allow, and those that allow none."""
        loop, duration = self.loop, self.duration
        dt, shortest, unresolved = float(steps.max()), shortest_step(steps.min(), duration), []
        if not shortest > 0:
            return dt, ()
        trials = [
            (field, Traced(field, digest_code(field)), 2e-3)
            for field in self.fields
            if field_rate(field, duration) is None
        ] + [
            (sensor, as_field(sensor, carrier), tolerance)
            for sensor, carrier in zip(self.sensors, self.carriers, strict=True)
            if known_scales(sensor, 0.0) is None and sensor_rate(sensor) is None
        ]
        for part, motion, allowed in trials:
            span, resolved = find_span(
                motion, duration, LONGEST_STAGE * dt, LONGEST_STAGE * shortest, allowed
            )
            dt = dt if span == LONGEST_STAGE * dt else span / LONGEST_STAGE
            unresolved += [] if resolved else [type(part).__name__]
        if loop.sampling is None and controller_rate(loop.control, 1.0) is None:
            while (overshoots := self._overshoots(dt)) and dt > shortest:
                dt = max(dt / 1.25, shortest)
            unresolved += [type(loop.control).__name__] if overshoots else []
        return dt, tuple(dict.fromkeys(unresolved))

    def _overshoots(self, dt: float) -> bool:
        """Whether a law, held for a stage, would turn the spin past the point that it steers to."""
        control, hold, x = self.loop.control, LONGEST_STAGE * dt, self.scales[1].response(0)
        # Secants over the estimate's jitter in a step, since a switching law has no slope.
        jitter = min(max((self.information[1] * hold) ** -0.5, 0.5), 0.1 * x)
        current = float(self.sensors[0].responsivity)
        above, below = (
            update_control(
                control,
                start_controller(control, 0.0),
                Signals(*jnp.array([0.0, hold, x, y, 0.0, current * y])),
            )[1]
            for y in (jitter, -jitter)
        )
        return bool(abs(above - below) * x * hold > 2.002 * jitter)
