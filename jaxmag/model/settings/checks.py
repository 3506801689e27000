"""Checks that span several settings."""

from jaxmag.core.tracing import is_traced
from jaxmag.model.fields.base import Field
from jaxmag.model.sensors.base import Sensor

from .beliefs import has_users_parts, list_parts, resolve_field, resolve_sensor
from .kinds import check_kind
from .sections import Sections

# Of the sensor and the field together. The filter's code grows as the cube of their number.
MOST_STATES = 32


def check_consistent(experiment: Sections) -> None:
    run, parts = experiment.run, list_parts(experiment)
    if run.atoms == "exact":
        experiment.sensor._check_exact()
    experiment.sensor._check_schedule()
    if run.spacing == "log" and run.first_time is not None and run.first_time >= run.duration:
        raise ValueError(
            f"run.first_time = {run.first_time:g} is not allowed: it must be before "
            f"run.duration = {run.duration:g}."
        )
    if (
        experiment.sensor.pump_duty is not None
        and not is_traced(larmor := resolve_field(experiment).larmor)
        and larmor == 0
    ):
        raise ValueError(
            "sensor.pump_duty needs a field.larmor other than 0, which times the pulses."
        )
    if resolve_sensor(experiment)._follows_bias != experiment.sensor._follows_bias:
        raise ValueError("filter.sensor must have the bias_axis of the truth.")
    if run.smooth and not experiment.filter._can_smooth:
        raise ValueError(f'run.smooth needs filter.kind = "ekf", not {experiment.filter.kind!r}.')
    experiment.filter._check_sensor(experiment.sensor)
    experiment.field._check_terms("field")
    resolve_field(experiment)._check_terms("filter.field")
    for section, part in parts.items():
        check_kind(section, part)
        if not is_traced(part):
            part.check_settings()
        if not part._is_built_in:
            part._check_equations()
    if has_users_parts(experiment) or experiment.filter.field._takes_terms:
        _check_states(resolve_sensor(experiment), resolve_field(experiment))


def _check_states(sensor: Sensor, field: Field) -> None:
    if (size := len(sensor.pumped()[0]) + len(field.noise())) > MOST_STATES:
        raise ValueError(
            f"The believed sensor and field have {size} states together, over the limit of "
            f"{MOST_STATES}: the filter would take too long to compile."
        )
