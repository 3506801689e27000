"""Whether an experiment needs three axes, and whether its parts have them."""

from typing import TypeAlias, cast

from jaxmag.core.ownership import is_built_in
from jaxmag.core.rules import check_value
from jaxmag.model.axes import AXES, SOME_AXES, axes_of, axis_of
from jaxmag.model.cell import Cell
from jaxmag.model.controllers.base import VectorController
from jaxmag.model.controllers.hooks import drives_coil
from jaxmag.model.estimators.base import Estimator, VectorEstimator
from jaxmag.model.estimators.hooks import is_kalman_filter, is_recursion
from jaxmag.model.fields.base import VectorField
from jaxmag.model.fields.hooks import components_of, is_vector_field, static_field
from jaxmag.model.inspection.periods import reads_photocurrent
from jaxmag.model.sensors.base import Sensor, light_shift_of, probes_of
from jaxmag.model.sensors.hooks import follows_bias
from jaxmag.model.sensors.spatial.kinds import in_three_axes
from jaxmag.model.sensors.vector import has_three_axes

from .beliefs import resolve_cells
from .sections import Sections

_Cells: TypeAlias = tuple[Cell, ...]


def sensors_by_section(truths: _Cells, beliefs: _Cells) -> dict[str, Sensor]:
    sections = [f"cells.{cell.name}.sensor" if cell.name else "sensor" for cell in truths]
    sections += [f"filter.{section}" for section in sections]
    return {name: cell.sensor for name, cell in zip(sections, truths + beliefs, strict=True)}


def _beyond_one_axis(
    experiment: Sections, estimator: Estimator, sensors: dict[str, Sensor]
) -> list[str]:
    """The settings that atoms with one axis cannot follow."""
    causes = []
    for section, field in (("field", experiment.field), ("filter.field", estimator.field)):
        causes += [f"{section}.{name}" for name in static_field(field) if axis_of(name) != "z"]
    causes += [f"modulation.{axis}" for axis in experiment.modulation.tones if axis != "z"]
    causes += [f"{name}.probes" for name, sensor in sensors.items() if probes_of(sensor) != ("y",)]
    if set(experiment.coil.axes or "z") != {"z"}:
        causes.append("coil.axes")
    for section, sensor in sensors.items():
        if light_shift_of(sensor):
            causes.append(f"{section}.light_shift")
        if has_three_axes(sensor):
            causes.append(f"{section}.kind = {sensor.kind!r}")
    return causes


def with_three_axes(cells: _Cells) -> _Cells:
    """The same cells with three axes, unless the equations of any were written for one."""
    sensors = [in_three_axes(cell.sensor) for cell in cells]
    if any(sensor is None for sensor in sensors):
        return cells
    return tuple(map(Cell.with_sensor, cells, cast(list[Sensor], sensors)))


def running_cells(experiment: Sections, estimator: Estimator) -> tuple[_Cells, _Cells]:
    """The true and the believed cells: all with three axes if any needs that, or else with one."""
    truths, beliefs = resolve_cells(experiment, estimator)
    sensors = sensors_by_section(truths, beliefs)
    if experiment.modulation.tones or _beyond_one_axis(experiment, estimator, sensors):
        both = with_three_axes(truths + beliefs)
        return both[: len(truths)], both[len(truths) :]
    return truths, beliefs


def check_geometry(experiment: Sections, estimator: Estimator) -> None:
    """`estimator` has its beliefs resolved."""
    truths, beliefs = resolve_cells(experiment, estimator)
    _check_fields(experiment, estimator, truths[0].sensor)
    _check_atoms(experiment, estimator, sensors_by_section(truths, beliefs))
    _check_cells(estimator, truths)
    for cell in truths:
        _check_users_parts(experiment, estimator, cell)


def _check_cells(estimator: Estimator, cells: _Cells) -> None:
    if len({cell.sensor.pump_duty is None for cell in cells}) > 1:
        raise ValueError("Either all cells have a sensor.pump_duty, or none has.")
    if len({follows_bias(cell.sensor) for cell in cells}) > 1:
        raise ValueError("All cells must have the same sensor.bias_axis.")
    if is_kalman_filter(estimator):
        return
    causes = [f"filter.field.{name}" for name in components_of(estimator.field) if name not in AXES]
    if len(cells) > 1:
        causes.append("several cells")
    if any(cell.own_ratio is not None for cell in cells):
        causes.append("a cell that has a γ of its own")
    if causes:
        raise ValueError(
            f"filter.kind = {estimator.kind!r} estimates the field in one cell, so it cannot run "
            f'with {causes[0]}. Use "ekf", or track each cell alone and combine the estimates.'
        )


def _check_fields(experiment: Sections, estimator: Estimator, sensor: Sensor) -> None:
    fields = (experiment.field, estimator.field)
    if is_vector_field(experiment.field) != is_vector_field(estimator.field):
        raise ValueError(
            "field and filter.field must both be vectors, or neither. To hide a component from the "
            'filter, set filter.field.x.kind = "none".'
        )
    for field in fields:
        if isinstance(field, VectorField):
            check_value(f"{type(field).__name__}.components", field.components, SOME_AXES)
    if is_vector_field(experiment.field) and not follows_bias(sensor):
        raise ValueError(
            'sensor.bias_axis = "polarisation" is for a scalar field. In a vector field, leave it '
            'at "beam" and put the bias in field.x.larmor.'
        )


def _check_atoms(experiment: Sections, estimator: Estimator, sensors: dict[str, Sensor]) -> None:
    causes = _beyond_one_axis(experiment, estimator, sensors)
    if experiment.run.atoms == "exact":
        causes += [f"modulation.{axis}" for axis in experiment.modulation.tones]
        if causes:
            raise ValueError(
                f'run.atoms = "exact" has one axis and no modulation, so it cannot run {causes[0]}.'
            )
    for sensor in sensors.values():
        if not causes or in_three_axes(sensor) is not None:
            continue
        if not follows_bias(sensor):
            raise ValueError(
                f'sensor.bias_axis = "polarisation" has one axis, so it cannot run {causes[0]}. '
                'Leave it at "beam", and put the bias in field.x.larmor of a vector field.'
            )
        raise ValueError(
            f"{type(sensor).__name__} feels a field along z alone and has one probe, so it cannot "
            f"run with {causes[0]}. Subclass jaxmag.VectorSensor."
        )


def _check_users_parts(experiment: Sections, estimator: Estimator, cell: Cell) -> None:
    """A part that was written for one number cannot tell which of several it has."""
    has_several = len(cell.probes) > 1 or len(axes_of(components_of(estimator.field))) > 1
    if not has_several:
        return
    if is_recursion(estimator) and not isinstance(estimator, VectorEstimator):
        raise ValueError(
            f"{type(estimator).__name__} estimates one component from one photocurrent, but there "
            "are several. Subclass jaxmag.VectorEstimator."
        )
    control = experiment.control
    is_own_scalar = not is_built_in(control) and not isinstance(control, VectorController)
    if is_own_scalar and drives_coil(control) and reads_photocurrent(control):
        raise ValueError(
            f"{type(control).__name__} steers one coil by one photocurrent, but there are several. "
            "Subclass jaxmag.VectorController."
        )
