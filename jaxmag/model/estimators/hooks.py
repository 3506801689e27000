"""What jaxmag asks of an estimator, with the answers that hold for any."""

from jaxmag.core.settings import copy_with
from jaxmag.model.parts.hooks import closed_form_hook, hook
from jaxmag.model.sensors.base import Sensor

from .base import Estimator
from .filter import Filter, Setup
from .recursion import Recursion


@closed_form_hook
def estimator_rate(estimator: Estimator) -> float:
    """How fast it is (1/s), if that is faster than a Kalman filter with its beliefs."""
    return 0.0


@hook
def running_filter(estimator: Estimator, setup: Setup) -> Filter:
    """The form in which the loop runs an estimator whose beliefs are resolved."""
    return Recursion(**setup.shared, estimator=copy_with(estimator, {"sensor": setup.sensor}))


def is_recursion(estimator: Estimator) -> bool:
    """Whether it runs its public methods. A built-in kind has a filter of its own instead."""
    return not running_filter.is_answered_by(estimator)


@hook
def is_kalman_filter(estimator: Estimator) -> bool:
    """Whether its gains come from its beliefs. It can then smooth, and follow a fitted decay."""
    return False


@hook
def check_sensor(estimator: Estimator, sensor: Sensor) -> None:
    """Refuse a sensor that it cannot read. Its beliefs are resolved."""


@hook
def time_to_lock(estimator: Estimator) -> float:
    """The time (s) after the start in which a lock detector may still say no."""
    return 0.0
