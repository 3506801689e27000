"""What jaxmag asks of a sensor, with the answers that hold for any. None means "not known"."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Matrix, Scalar, Vector
from jaxmag.core.settings import copy_with, declared_fields, unless
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import Components
from jaxmag.model.parts.hooks import closed_form_hook, hook, lasting_hook, overrides

from .base import Covariance, Sensor, depolarisation_of, is_reset
from .models import Atoms, Interval, Scales, SpinModel

_Sensor = TypeVar("_Sensor", bound=Sensor)

# Both quadratures pass through zero where signals beat, or once they have decayed into their noise.
# Their overlap is then allowed ten standard deviations of each, and a thousandth of each's start.
_CHANCE_OVERLAP = 100
_BEAT_OVERLAP = 1e-6
# The signal is proportional to η·√M·N.
_POWERS_IN_THE_SIGNAL = {"efficiency": 1.0, "measurement_strength": 0.5, "n_atoms": 1.0}


@closed_form_hook
def sensor_flow(
    sensor: Sensor, state: Vector, angle: Any, t: Scalar, span: Scalar
) -> Sequence[Scalar] | None:
    """Where `drift` takes a state in `span` seconds from `t`, in which ∫ω dt = `angle`."""
    return None


@closed_form_hook
def sensor_transition(
    sensor: Sensor, state: Vector, angle: Any, interval: Interval
) -> tuple[Sequence[Scalar], Covariance] | None:
    """The mean after an interval, and the covariance that it adds. Both include the light."""
    return None


@closed_form_hook
def sensor_rate(sensor: Sensor) -> float | None:
    """The fastest rate (1/s) at zero field that a step must follow."""
    return None


@hook
def known_scales(sensor: Sensor, larmor: float) -> Scales | None:
    """All the scales, which are otherwise measured on the equations."""
    return None


@hook
def polarised_state(sensor: Sensor) -> tuple[Vector, Matrix]:
    """The mean and the covariance of the pumped state, at `pump_polarisation`."""
    mean, covariance = sensor.pumped()
    if is_reset(sensor):
        mean = tuple(algebra.times(sensor.pump_polarisation, x) for x in mean)
        covariance = sensor.uncorrelated(mean)
    return tuple(mean), algebra.as_matrix(covariance)


@hook
def signal_diffusion(sensor: Sensor, state: Vector) -> Scalar | None:
    """The signal's variance per second as a step sees it, the light's share included."""
    return None


@hook
def conditional_atoms(sensor: Sensor, exact: bool) -> Atoms | None:
    """The true atoms as a conditional quantum state, in place of a classical one."""
    return None


@hook
def conditional_model(sensor: Sensor, all_moments: bool) -> SpinModel | None:
    """The filter's picture of that state."""
    return None


@hook
def limit_dephasing(sensor: Sensor) -> Scalar | None:
    """The κ of the quantum limit (1/s)."""
    return None


@hook
def lock_margin(sensor: Sensor, response: Scalar) -> Scalar:
    """How far below zero the overlap of true and estimated quadratures may fall by chance."""
    return _CHANCE_OVERLAP + _BEAT_OVERLAP * response * response


@lasting_hook
def weighted_state(sensor: Sensor, state: Vector) -> Vector:
    """The state times a metric that rotations keep, and in which relaxation shortens distances."""
    return state


@lasting_hook
def follows_bias(sensor: Sensor) -> bool:
    """Whether ω̄ is along the measured field, so that the coil can cancel it."""
    return True


@lasting_hook
def turns_rigidly(sensor: Sensor) -> bool:
    """Whether a field turns all of the state at ω, so that a rotation acts as a field."""
    return True


@lasting_hook
def rotated(sensor: Sensor, state: Vector, angles: Components) -> Vector:
    """The state after those of these angles that are not a field's, if it does not turn rigidly."""
    return state


@lasting_hook
def rotation_gain(sensor: Sensor) -> float:
    """About the largest field that a unit of rotation can pass for."""
    return 1.0


@lasting_hook
def turn_by_light(sensor: Sensor, angles: Components) -> Components:
    """The angles of a probe's backaction, as the atoms take them."""
    return angles


@lasting_hook
def inner_field(sensor: Sensor) -> Components:
    """The static field that the cell's own spins add (rad/s)."""
    return {}


@lasting_hook
def settled_prior(sensor: Sensor) -> tuple[Vector, Vector] | None:
    """The mean and the variances for a record that starts in mid-run, if it cannot be anywhere."""
    return None


@hook
def needs_resets(sensor: Sensor) -> bool:
    """Whether light resets the atoms. Traced settings may do so, if the kind allows it."""
    rates = (sensor.pump_rate, sensor.scattering, depolarisation_of(sensor))
    if is_traced((rates, sensor.pump_polarisation)):
        return overrides(sensor, "uncorrelated", Sensor)
    return any(rates) or sensor.pump_polarisation != 1


@hook
def pump_resets_atoms(sensor: Sensor) -> bool:
    """Whether the pump resets whole atoms, and not their electrons alone."""
    return True


@hook
def check_exact(sensor: Sensor) -> None:
    """Refuse atoms that cannot be run as a density matrix."""
    raise ValueError(
        f'run.atoms = "exact" is for sensor.kind = "orientation" only, not {sensor.kind!r}.'
    )


@hook
def exact_cost(sensor: Sensor) -> float:
    """The rough cost of a step with exact atoms, relative to one with Gaussian ones."""
    return 1.0


@lasting_hook
def sensor_warnings(sensor: Sensor, duration: float, precession: float) -> list[str]:
    """Where the model does not hold, for atoms that are left to turn at `precession`."""
    return []


@hook
def relaxation_summary(sensor: Sensor) -> dict[str, str]:
    """Lines for an experiment's summary."""
    return {}


@lasting_hook
def noise_levels(sensor: Sensor, white_noise: float) -> list[float]:
    """The strengths of the noise sources, for comparison with a belief's."""
    return [sensor.efficiency, white_noise]


@hook
def signal_mismatch(sensor: Sensor, belief: Sensor, duration: float) -> float:
    """The log of the most by which a belief misjudges the signal; infinite if not known."""
    return amplitude_mismatch(sensor, belief)


def amplitude_mismatch(sensor: Sensor, belief: Sensor, *allowed: str) -> float:
    """That of the pumped signal. It is infinite if a setting beyond the `allowed` differs too."""
    others = declared_fields(sensor).keys() - {*_POWERS_IN_THE_SIGNAL, "n_atoms_std", *allowed}
    if not all(np.array_equal(getattr(sensor, name), getattr(belief, name)) for name in others):
        return math.inf
    return sum(
        power * abs(math.log(getattr(sensor, name) / getattr(belief, name)))
        for name, power in _POWERS_IN_THE_SIGNAL.items()
    )


def describe_coherence(decay: Scalar) -> dict[str, str]:
    return {"coherence time T₂": f"{1 / decay if decay else math.inf:.3g} s"}


def running_sensor(sensor: _Sensor) -> _Sensor:
    """Squeezed light folded into M and η, and nothing left that the loop need not compute."""
    squeezing = sensor.probe_squeezing
    efficiency = sensor.efficiency
    changes = {
        "measurement_strength": sensor.measurement_strength / squeezing,
        "efficiency": efficiency * squeezing / (efficiency * squeezing + (1 - efficiency)),
        "scattering": sensor.scattering * squeezing,
        "probe_squeezing": 1.0,
        "_jaxmag_is_reset": needs_resets(sensor),
        "_jaxmag_depolarises": unless(depolarisation_of(sensor), 0) is not None,
        # The cycles are the grid's business, and would be compiled in.
        "repump_period": None,
        "dead_time": 0.0,
    }
    return copy_with(sensor, changes)
