"""Checks that span several settings."""

from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import larmor_frequency
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.estimators.hooks import check_sensor, is_kalman_filter
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import check_terms, static_field, takes_terms
from jaxmag.model.inspection.closed_forms import check_closed_forms
from jaxmag.model.inspection.shapes import check_equations
from jaxmag.model.sensors.atoms.choice import check_atoms
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import follows_bias

from .beliefs import parts_by_section, resolve_beliefs
from .geometry import check_geometry
from .kinds import check_kind
from .sections import Run, Sections

# Of the sensor and the field together. The filter's work grows as their square or faster.
MOST_STATES = 64
_WIDEST_DRAW = 6  # in standard deviations; the loop's normal numbers end at 5.4


def check_consistent(experiment: Sections) -> None:
    sensor = experiment.sensor
    estimator = resolve_beliefs(experiment)
    check_atoms(sensor, experiment.run.atoms)
    _check_atom_number(sensor)
    _check_pumping(sensor)
    _check_saved_times(experiment.run)
    _check_beliefs(sensor, estimator)
    if experiment.run.smooth and not is_kalman_filter(estimator):
        raise ValueError(f'run.smooth needs filter.kind = "ekf", not {estimator.kind!r}.')
    check_terms(experiment.field, "field")
    check_terms(estimator.field, "filter.field")
    check_geometry(experiment, estimator)
    check_sensor(estimator, sensor)
    parts = parts_by_section(sensor, experiment.field, estimator, experiment.control)
    for section, part in parts.items():
        check_kind(section, part)
        if not is_traced(part):
            part.check_settings()
        if not is_built_in(part):
            check_equations(part)
            check_closed_forms(part, experiment.run.duration)
    if has_users_parts(parts) or takes_terms(estimator.field):
        _check_states(estimator.sensor, estimator.field)


def _check_atom_number(sensor: Sensor) -> None:
    if is_traced((sensor.n_atoms, sensor.n_atoms_std)):
        return
    widest = sensor.n_atoms / _WIDEST_DRAW
    if sensor.n_atoms_std > widest:
        raise ValueError(
            f"sensor.n_atoms_std = {sensor.n_atoms_std:g} could draw N ≤ 0: with sensor.n_atoms "
            f"= {sensor.n_atoms:g} it must be at most a sixth of that, {widest:g}."
        )


def _check_pumping(sensor: Sensor) -> None:
    if sensor.pump_duty is not None and not is_traced(sensor.pump_rate) and sensor.pump_rate == 0:
        raise ValueError("sensor.pump_duty needs a sensor.pump_rate above 0.")
    if sensor.dead_time > 0 and sensor.repump_period is None:
        raise ValueError(f"sensor.dead_time = {sensor.dead_time:g} needs sensor.repump_period.")
    if sensor.repump_period is not None and sensor.dead_time >= sensor.repump_period:
        raise ValueError(
            f"sensor.dead_time = {sensor.dead_time:g} is not allowed: it must be shorter "
            f"than sensor.repump_period = {sensor.repump_period:g}."
        )


def _check_saved_times(run: Run) -> None:
    if run.spacing == "log" and run.first_time is not None and run.first_time >= run.duration:
        raise ValueError(
            f"run.first_time = {run.first_time:g} is not allowed: it must be before "
            f"run.duration = {run.duration:g}."
        )


def _check_beliefs(sensor: Sensor, estimator: Estimator) -> None:
    larmor = larmor_frequency(static_field(estimator.field))
    if sensor.pump_duty is not None and not is_traced(larmor) and larmor == 0:
        raise ValueError(
            "sensor.pump_duty needs a field.larmor other than 0, which times the pulses."
        )
    if follows_bias(estimator.sensor) != follows_bias(sensor):
        raise ValueError("filter.sensor must have the bias_axis of the truth.")


def _check_states(sensor: Sensor, field: Field) -> None:
    size = len(sensor.pumped()[0]) + len(field.noise())
    if size > MOST_STATES:
        raise ValueError(
            f"The believed sensor and field have {size} states together, over the limit of "
            f"{MOST_STATES}: the filter would take too long."
        )
