"""Whether an experiment needs three axes, and whether its parts have them."""

from jaxmag.core.ownership import is_built_in
from jaxmag.core.rules import check_value
from jaxmag.model.axes import SOME_AXES
from jaxmag.model.controllers.base import VectorController
from jaxmag.model.controllers.hooks import drives_coil
from jaxmag.model.estimators.base import Estimator, VectorEstimator
from jaxmag.model.estimators.hooks import is_recursion
from jaxmag.model.fields.base import VectorField
from jaxmag.model.fields.hooks import components_of, is_vector_field, static_field
from jaxmag.model.inspection.periods import reads_photocurrent
from jaxmag.model.sensors.base import Sensor, light_shift_of, probes_of
from jaxmag.model.sensors.hooks import follows_bias
from jaxmag.model.sensors.spatial.kinds import in_three_axes
from jaxmag.model.sensors.vector import has_three_axes

from .sections import Sections


def _beyond_one_axis(experiment: Sections, estimator: Estimator) -> list[str]:
    """The settings that atoms with one axis cannot follow."""
    causes = []
    for section, field in (("field", experiment.field), ("filter.field", estimator.field)):
        causes += [f"{section}.{axis}" for axis in static_field(field) if axis != "z"]
    causes += [f"modulation.{axis}" for axis in experiment.modulation.tones if axis != "z"]
    if probes_of(experiment.sensor) != ("y",):
        causes.append("sensor.probes")
    if set(experiment.coil.axes or "z") != {"z"}:
        causes.append("coil.axes")
    for section, sensor in (("sensor", experiment.sensor), ("filter.sensor", estimator.sensor)):
        if light_shift_of(sensor):
            causes.append(f"{section}.light_shift")
        if has_three_axes(sensor):
            causes.append(f"{section}.kind = {sensor.kind!r}")
    return causes


def running_sensors(experiment: Sections, estimator: Estimator) -> tuple[Sensor, Sensor]:
    """The true and the believed atoms: with three axes if that is needed, or else with one."""
    if experiment.modulation.tones or _beyond_one_axis(experiment, estimator):
        truth = in_three_axes(experiment.sensor)
        belief = in_three_axes(estimator.sensor)
        if truth is not None and belief is not None:
            return truth, belief
    return experiment.sensor, estimator.sensor


def check_geometry(experiment: Sections, estimator: Estimator) -> None:
    """`estimator` has its beliefs resolved."""
    _check_fields(experiment, estimator)
    _check_atoms(experiment, estimator)
    _check_users_parts(experiment, estimator)


def _check_fields(experiment: Sections, estimator: Estimator) -> None:
    fields = (experiment.field, estimator.field)
    if is_vector_field(experiment.field) != is_vector_field(estimator.field):
        raise ValueError(
            "field and filter.field must both be vectors, or neither. To hide a component from the "
            'filter, set filter.field.x.kind = "none".'
        )
    for field in fields:
        if isinstance(field, VectorField):
            check_value(f"{type(field).__name__}.components", field.components, SOME_AXES)
    if is_vector_field(experiment.field) and not follows_bias(experiment.sensor):
        raise ValueError(
            'sensor.bias_axis = "polarisation" is for a scalar field. In a vector field, leave it '
            'at "beam" and put the bias in field.x.larmor.'
        )


def _check_atoms(experiment: Sections, estimator: Estimator) -> None:
    causes = _beyond_one_axis(experiment, estimator)
    if experiment.run.atoms == "exact":
        causes += [f"modulation.{axis}" for axis in experiment.modulation.tones]
        if causes:
            raise ValueError(
                f'run.atoms = "exact" has one axis and no modulation, so it cannot run {causes[0]}.'
            )
    for sensor in (experiment.sensor, estimator.sensor):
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


def _check_users_parts(experiment: Sections, estimator: Estimator) -> None:
    """A part that was written for one number cannot tell which of several it has."""
    has_several = len(probes_of(experiment.sensor)) > 1 or len(components_of(estimator.field)) > 1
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
