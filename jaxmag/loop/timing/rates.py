"""How fast things happen in the loop, and so how long a step may be. All rates are in 1/s."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.tracing import is_traced
from jaxmag.loop.closed_loop import Loop, close_loop
from jaxmag.model.axes import AXES, Components, added, axis_of
from jaxmag.model.cell import Cell
from jaxmag.model.controllers.base import Signals, VectorController
from jaxmag.model.controllers.hooks import controller_rate, start_controller, update_control
from jaxmag.model.electronics.block import StateSpace
from jaxmag.model.electronics.modulation import Tones, peak_field
from jaxmag.model.estimators.filter import Filter
from jaxmag.model.estimators.hooks import estimator_rate
from jaxmag.model.fields.base import Field, start_field
from jaxmag.model.fields.hooks import (
    field_rate,
    independent_blocks,
    is_vector_field,
    omega_gradients,
    terms_of,
)
from jaxmag.model.inspection.digests import Traced, digest_code
from jaxmag.model.inspection.equations import TRIPLES
from jaxmag.model.model import Model
from jaxmag.model.parts.base import part_period
from jaxmag.model.parts.hooks import own_closed_forms
from jaxmag.model.sensors.atoms.choice import atoms_rate
from jaxmag.model.sensors.base import Sensor, information_rate, probes_of
from jaxmag.model.sensors.hooks import inner_field, known_scales, rotation_gain, sensor_rate
from jaxmag.model.sensors.models import Scales
from jaxmag.model.sensors.vector import backaction_of

from .field_trials import PATH_TOLERANCE, drift_slopes, find_span, guess_step
from .sensor_scales import as_field, sensor_scales
from .stages import LONGEST_STAGE

# A step of this many inverse rates keeps every curve within about 0.5 % of the continuous loop.
_STEP = 1.25
_MOST_FOR_CONTROL = 3  # times the filter's rate: the most steps that a fast control is worth
_UNMOVED = 0.1  # a pole that the filter moves by less than this share is still the field's own
_AGES = 6  # times since pumping at which the rates are taken; the step is interpolated between
_DECAY_TIMES = 4  # that those ages span, after which little is left of the spin
# What a model's trials may ask for: this many times the steps, or up to this many in all.
_MOST_REFINEMENT = 16
_AFFORDABLE_STEPS = 2**19
_SHORTENING = 1.25  # of the step, from one trial of a control law to the next
_MOST_HELD_GAIN = 1.001  # over one stage: 1 lands on the target, and the rest allows for rounding

# Factors on the fastest rate. Each trades the cost of more steps against their error.
_FOR_SECOND_ORDER = 2.5
_FOR_WHITE_NOISE = 2.2
_FOR_SHOT_NOISE = 1.25

# Relative errors of the filter's beliefs, beyond which the step counts as second order.
_MISJUDGED_RESPONSE = 0.05
_MISJUDGED_WHITE_NOISE = 0.1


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
    """The rates of a model whose numbers are known, even inside a JAX transformation.

    `tolerance` is on the motion of a sensor that has no closed form.
    """
    with use_known_numbers(model) as known:
        gaussian = known.with_run(precision="double", atoms="gaussian")
        loop = close_loop(gaussian, known.readout.sample_period)
        return _Survey(known, loop).loop_rates(known.run.atoms, tolerance)


def shortest_step(dt: float, duration: float) -> float:
    """How far a step of `dt` may be refined before a warning takes the place of more work."""
    return min(dt / _MOST_REFINEMENT, duration / _AFFORDABLE_STEPS)


def _hum_rate(detector: StateSpace | None) -> float:
    if not detector:
        return 0.0
    lines = [pole.frequency for pole in detector.poles if pole.frequency is not None]
    return 2 * float(max(lines, default=0.0))


def _initial_spread(side: Loop | Filter) -> float:
    """The widest of the field's states, as the cell that feels it most does."""
    fields = terms_of(side.field) if is_vector_field(side.field) else {}
    spreads = (
        float(std) * abs(_strength(cell, name))
        for name, field in (fields or {"z": side.field}).items()
        for std in field.initial()[1]
        for cell in side.cells
    )
    return max(spreads, default=0.0)


def _solved_poles(field: Field) -> list[complex]:
    """The poles of users' fields that state their own rate, and so ask for no step on these."""
    stating = [block for block in independent_blocks(field) if "rate" in own_closed_forms(block)]
    return [pole for block in stating for pole in np.linalg.eigvals(drift_slopes(block)) if pole]


def _without_poles(poles: np.ndarray, solved: list[complex]) -> np.ndarray:
    """A Hamiltonian's poles, less each pair ±λ of the `solved` that the filter leaves in place."""
    for solved_pole in solved:
        for pole in (solved_pole, -solved_pole):
            distances = np.abs(poles - pole)
            if distances.min() < _UNMOVED * abs(pole):
                poles = np.delete(poles, np.argmin(distances))
    return poles


class _Side(NamedTuple):
    """The sensor as it is, or as the filter believes it to be.

    `peak` is the largest known field, and `modulation` the fastest that it varies. `white_noise` is
    the largest density along any axis. `ratio` is its γ over that of the coils' commands.
    """

    sensor: Sensor
    peak: Components
    modulation: float
    white_noise: float
    scales: Scales
    information: float
    ratio: float

    @property
    def turning_rate(self) -> float:
        precession = self.scales.harmonic * math.hypot(*self.peak.values())
        return self.scales.oscillation + math.hypot(precession, self.modulation)

    def angle_information(self, age: float) -> float:
        """The rate at which the readout gains information on the angle of precession."""
        return self.information * self.scales.response(age) ** 2

    def diffusion(self, age: float) -> float:
        """The probed variable's variance per second, with the random turns of the whole spin."""
        # A lone probe's backaction reaches its own signal only by way of a known field.
        is_read = len(probes_of(self.sensor)) > 1 or self.turning_rate
        backaction = max(map(float, backaction_of(self.sensor).values()), default=0.0)
        turns = self.white_noise + (backaction if is_read else 0.0)
        return self.scales.diffusion(age) + turns * self.scales.response(age) ** 2


class _Sides(NamedTuple):
    """Of one cell."""

    true: _Side
    believed: _Side

    def signal_ratios(self, age: float) -> tuple[float, float]:
        """The truth over the belief, of the responsivity and of the spin's length."""
        responsivity = float(self.true.sensor.responsivity / self.believed.sensor.responsivity)
        believed_length = self.believed.scales.response(age)
        length = self.true.scales.response(age) / believed_length if believed_length else 1.0
        return responsivity, length

    def is_misjudged(self, age: float) -> bool:
        """Whether the filter is wrong about the spin's response or the field's white noise."""
        response_error = max(abs(ratio - 1) for ratio in self.signal_ratios(age))
        knows_white_noise = math.isclose(
            self.true.white_noise, self.believed.white_noise, rel_tol=_MISJUDGED_WHITE_NOISE
        )
        return response_error > _MISJUDGED_RESPONSE or not knows_white_noise


def _strength(cell: Cell, name: str) -> float:
    """The field that a unit of this component or coil stands for in the cell, at most."""
    gains = (1.0, rotation_gain(cell.sensor))
    return sum(float(w) * gains[axis not in AXES] for axis, w in cell.coupling(name).items())


def _side(side: Loop | Filter, number: int, tones: Tones, duration: float) -> _Side:
    cell = side.cells[number]
    sensor = cell.sensor
    carrier = added(side.carrier(number), inner_field(sensor))
    peak = {axis: float(size) for axis, size in peak_field(carrier, cell.felt_tones(tones)).items()}
    period = part_period(sensor)
    clocks = [*(tone.frequency for tone in tones.values()), math.tau / period if period else 0.0]
    whites = side.white_noise.items()
    white_noise = added(*({axis_of(name): q * _strength(cell, name) ** 2} for name, q in whites))
    return _Side(
        sensor=sensor,
        peak=peak,
        modulation=max(map(float, clocks)),
        white_noise=max(map(float, white_noise.values()), default=0.0),
        scales=sensor_scales(sensor, float(cell.ratio * side.field.larmor), peak, duration),
        information=float(information_rate(sensor)),
        ratio=float(cell.ratio),
    )


def _couplings(estimator: Filter) -> list[np.ndarray]:
    """For each axis, the derivatives of the field in each cell in the field's state."""
    start, _ = start_field(estimator.field, float)
    gradients = omega_gradients(estimator.field, start)
    by_axis: dict[str, Batched] = defaultdict(float)
    for name, gradient in gradients.items():
        strengths = [_strength(cell, name) for cell in estimator.cells]
        by_axis[axis_of(name)] += np.outer(strengths, np.array(gradient, float))
    return [np.asarray(coupling) for coupling in by_axis.values()]


class _Survey:
    """The rates of one loop. An estimator of a user's is taken to be as fast as the EKF."""

    def __init__(self, model: Model, loop: Loop) -> None:
        duration = model.run.duration
        believed_field = loop.filter.field
        believed_blocks = independent_blocks(believed_field)
        tones = loop.filter.tones
        self.loop = loop
        self.duration = duration
        self.estimator = model.estimator
        self.cells = [
            _Sides(_side(loop, cell, tones, duration), _side(loop.filter, cell, tones, duration))
            for cell in loop.cell_numbers
        ]
        self.sides = [side for cell in self.cells for side in cell]
        self.fields = [*independent_blocks(loop.field), *believed_blocks]
        self.slopes = np.asarray(linalg.block_diag(*map(drift_slopes, believed_blocks)))
        self.solved_poles = _solved_poles(believed_field)
        # A limit cuts the control's jitter, and a misjudged coil passes it on to the estimate.
        self.jitter_matters = loop.has_limit or not eqx.tree_equal(loop.coil, loop.believed_coil)
        self.couplings = _couplings(loop.filter)

    def loop_rates(self, atoms: str, tolerance: float) -> Rates:
        decay = max(side.scales.decay for side in self.sides)
        floor = self._constant_rate(decay)
        oldest = min(self.duration, _DECAY_TIMES / decay) if decay else self.duration
        ages = np.linspace(0, oldest, _AGES)
        fastest = np.array([self._fastest_rate(floor, age, atoms) for age in ages])
        steps = _STEP / fastest
        longest, unresolved = self._try_parts(steps, tolerance)
        return Rates(
            bandwidth=self._filter_rate(0),
            initial=self._transient_rate(fastest[0]),
            ages=ages,
            steps=np.minimum(steps, longest),
            unresolved=unresolved,
        )

    def _constant_rate(self, decay: float) -> float:
        """The fastest of the rates that do not fall as the spin decays."""
        return max(
            8 * decay,
            4 / self.duration,
            *(side.scales.floor for side in self.sides),
            *map(self._field_rate, self.fields),
            *map(_hum_rate, (self.loop.detector, self.loop.filter.detector)),
            float(estimator_rate(self.estimator)),
        )

    def _transient_rate(self, fastest: float) -> float:
        """Just after a pumping, the prior collapses, the spin squeezes and the phase spreads."""
        spread = max(_initial_spread(self.loop), _initial_spread(self.loop.filter))
        angle_information = max(side.angle_information(0) for side in self.sides)
        learning = (spread * spread * angle_information) ** (1 / 3)
        squeezing = max(side.information for side in self.sides) / 4
        return max(fastest, learning, squeezing, 4 * spread)

    def _field_rate(self, field: Field) -> float:
        rate = field_rate(field, self.duration)
        return _STEP / guess_step(field, self.duration) if rate is None else float(rate)

    def _filter_rate(self, age: float) -> float:
        return max(self._axis_rate(coupling, age) for coupling in self.couplings)

    def _axis_rate(self, coupling: np.ndarray, age: float) -> float:
        """The fastest pole of the steady filter on each ⟨Y⟩ and the field, from its Hamiltonian."""
        beliefs = [cell.believed for cell in self.cells]
        responses = np.array([belief.scales.response(age) for belief in beliefs])
        drift = np.asarray(linalg.block_diag(np.zeros((len(beliefs),) * 2), self.slopes))
        drift[: len(beliefs), len(beliefs) :] = responses[:, None] * coupling
        information = np.diag([belief.information for belief in beliefs] + [0] * len(self.slopes))
        diffusions = (belief.diffusion(age) for belief in beliefs)
        noise = np.diag([*diffusions, *map(float, self.loop.filter.field.noise())])
        hamiltonian = np.block([[drift, noise], [information, -drift.T]])
        if not np.isfinite(hamiltonian).all():
            return math.inf
        poles = _without_poles(np.linalg.eigvals(hamiltonian), self.solved_poles)
        return float(np.abs(poles).max())

    def _fastest_rate(self, floor: float, age: float, atoms: str) -> float:
        filter_rate = self._filter_rate(age)
        return max(
            atoms_rate(cell.true.sensor, atoms, self._cell_rate(cell, floor, filter_rate, age))
            for cell in self.cells
        )

    def _cell_rate(self, cell: _Sides, floor: float, filter_rate: float, age: float) -> float:
        loop = self.loop
        true, believed = cell
        # A signal that is stronger than the filter expects speeds the loop up.
        speed_up = max(1.0, math.prod(cell.signal_ratios(age)))
        relaxation = math.sqrt(true.information * true.diffusion(age))
        tracking = max(filter_rate * speed_up, relaxation, floor)
        fastest = max(tracking, true.turning_rate, believed.turning_rate)
        if loop.sampling is None:
            fastest = max(fastest, *self._feedback_rates(believed, tracking, age))

        # The step is only second order in a misjudged response of the spin, and in white noise,
        # which matters where it is misjudged or rivals the shot noise.
        white_noise = true.white_noise
        true_noise = float(max(loop.field.noise(), default=0.0))
        believed_noise = float(max(loop.filter.field.noise()))
        if cell.is_misjudged(age):
            fastest *= _FOR_SECOND_ORDER
        elif white_noise > 0:
            signal = true.angle_information(age)
            white_rate = min((signal * white_noise) ** 0.5, (signal * believed_noise) ** 0.25)
            fastest = max(fastest, _FOR_WHITE_NOISE * white_rate)

        # The step gets the shot noise's part of the error less well than the field's.
        is_mostly_shot_noise = believed_noise > 2 * true_noise
        if is_mostly_shot_noise:
            fastest = max(fastest, _FOR_SHOT_NOISE * tracking)
        return fastest

    def _feedback_rates(self, believed: _Side, tracking: float, age: float) -> list[float]:
        """What the control adds under a continuous readout."""
        response = believed.ratio * believed.scales.response(age)
        control = float(controller_rate(self.loop.control, response) or 0.0)
        sideband = tracking + 2 * believed.turning_rate
        # A held gain is right at any step; this only keeps the control's own noise true.
        rates = [sideband, min(control / 2, _MOST_FOR_CONTROL * tracking)]
        if self.jitter_matters:
            coil_bandwidth = self.loop.believed_coil.block.bandwidth or math.inf
            # Through a slow coil the regulator's poles move to √(2·rate·bandwidth).
            pole = min(control, math.sqrt(2 * control * coil_bandwidth))
            rates.append(2 * pole)
        return rates

    def _try_parts(self, steps: np.ndarray, tolerance: float) -> tuple[float, tuple[str, ...]]:
        """The longest step that the parts without closed forms allow, and those that allow none."""
        dt = float(steps.max())
        shortest = shortest_step(steps.min(), self.duration)
        if not shortest > 0:
            return dt, ()
        unresolved = []
        for part, motion, allowed in self._trials(tolerance):
            longest_span = LONGEST_STAGE * dt
            span, resolved = find_span(
                motion, self.duration, longest_span, LONGEST_STAGE * shortest, allowed
            )
            if span != longest_span:
                dt = span / LONGEST_STAGE
            if not resolved:
                unresolved.append(type(part).__name__)
        if self.loop.sampling is None and controller_rate(self.loop.control, 1.0) is None:
            overshoots = self._overshoots(dt)
            while overshoots and dt > shortest:
                dt = max(dt / _SHORTENING, shortest)
                overshoots = self._overshoots(dt)
            if overshoots:
                unresolved.append(type(self.loop.control).__name__)
        return dt, tuple(dict.fromkeys(unresolved))

    def _trials(self, tolerance: float) -> list[tuple[Field | Sensor, Traced[Field], float]]:
        """Each part that does not know its rate, its motion, and the error allowed in that."""
        trials = []
        for field in self.fields:
            if field_rate(field, self.duration) is None:
                trials.append((field, Traced(field, digest_code(field)), PATH_TOLERANCE))
        for side in self.sides:
            if known_scales(side.sensor, 0.0) is None and sensor_rate(side.sensor) is None:
                trials.append((side.sensor, as_field(side.sensor, side.peak), tolerance))
        return trials

    def _overshoots(self, dt: float) -> bool:
        """Whether a law, held for a stage, would turn a spin past the point that it steers to."""
        return any(self._overshoots_in(cell, dt) for cell in self.cells)

    def _overshoots_in(self, cell: _Sides, dt: float) -> bool:
        control = self.loop.control
        hold = LONGEST_STAGE * dt
        x = cell.believed.ratio * cell.believed.scales.response(0)
        responsivity = float(cell.true.sensor.responsivity)

        def command_at(y: float) -> Scalar:
            signals = Signals(*jnp.array([0.0, hold, x, y, 0.0, responsivity * y]))
            if isinstance(control, VectorController):  # the same along every axis
                signals = signals._replace(**{n: (getattr(signals, n),) * 3 for n in TRIPLES})
            _, command = update_control(control, start_controller(control, 0.0), signals)
            return jnp.asarray(command)

        # Secants over the estimate's jitter in a step, since a switching law has no slope.
        shot_noise = (cell.believed.information * hold) ** -0.5
        jitter = min(max(shot_noise, 0.5), 0.1 * x)  # at least the projection noise; a small angle
        correction = jnp.abs(command_at(jitter) - command_at(-jitter)).max() * x * hold
        return bool(correction > 2 * _MOST_HELD_GAIN * jitter)
