"""Checks that span several settings."""

import contextlib
from collections.abc import Iterator

from jaxmag.core.ownership import has_users_parts, is_built_in
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import larmor_frequency
from jaxmag.model.cell import Cell
from jaxmag.model.estimators.hooks import check_sensor, is_kalman_filter
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.hooks import check_terms, static_field, takes_terms
from jaxmag.model.inspection.closed_forms import check_closed_forms
from jaxmag.model.inspection.shapes import check_equations
from jaxmag.model.sensors.atoms.choice import check_atoms
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import follows_bias

from .beliefs import resolve_beliefs, resolve_cells, resolved_parts
from .geometry import check_geometry
from .kinds import check_kind
from .sections import Run, Sections

# Of the sensor and the field together. The filter's work grows as their square or faster.
MOST_STATES = 64
_WIDEST_DRAW = 6  # in standard deviations; the loop's normal numbers end at 5.4


def check_consistent(experiment: Sections) -> None:
    estimator = resolve_beliefs(experiment)
    truths, beliefs = resolve_cells(experiment, estimator)
    for truth, belief in zip(truths, beliefs, strict=True):
        with _naming(truth):
            check_atoms(truth.sensor, experiment.run.atoms)
            _check_atom_number(truth.sensor)
            _check_pumping(truth.sensor)
            _check_beliefs(truth.sensor, belief, estimator.field)
    _check_saved_times(experiment.run)
    if experiment.run.smooth and not is_kalman_filter(estimator):
        raise ValueError(f'run.smooth needs filter.kind = "ekf", not {estimator.kind!r}.')
    check_terms(experiment.field, "field")
    check_terms(estimator.field, "filter.field")
    check_geometry(experiment, estimator)
    check_sensor(estimator, truths[0].sensor)
    parts = resolved_parts(experiment)
    for section, part in parts.items():
        check_kind(section, part)
        if not is_traced(part):
            part.check_settings()
        if not is_built_in(part):
            check_equations(part)
            check_closed_forms(part, experiment.run.duration)
    if has_users_parts(parts) or takes_terms(estimator.field) or len(beliefs) > 1:
        _check_states(beliefs, estimator.field)


@contextlib.contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not cell.name:
            raise
        raise ValueError(f"In the cell {cell.name}: {error}") from None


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


def _check_beliefs(sensor: Sensor, belief: Cell, field: Field) -> None:
    larmor = larmor_frequency(belief.felt(static_field(field)))
    if sensor.pump_duty is not None and not is_traced(larmor) and larmor == 0:
        raise ValueError(
            "sensor.pump_duty needs a field.larmor other than 0, which times the pulses."
        )
    if follows_bias(belief.sensor) != follows_bias(sensor):
        raise ValueError("filter.sensor must have the bias_axis of the truth.")


def _check_states(cells: tuple[Cell, ...], field: Field) -> None:
    size = sum(len(cell.sensor.pumped()[0]) for cell in cells) + len(field.noise())
    if size <= MOST_STATES:
        return
    advice = ""
    if len(cells) > 1:
        advice = (
            " Split the cells into groups, each with an experiment of its own, and combine the "
            "groups' estimates. The manual's page on several cells shows how."
        )
    raise ValueError(
        f"The believed sensor and field have {size} states together, over the limit of "
        f"{MOST_STATES}: the filter would take too long.{advice}"
    )
