"""An experiment resolved: what is true, what the filter believes, and what runs between them."""

import math
from collections.abc import Hashable
from typing import cast

import equinox as eqx
import jax

from jaxmag.core.digests import digest_numbers, is_number
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.settings import copy_with, declared_fields, unless, with_plain_zeros
from jaxmag.core.tracing import is_traced

from .axes import AXES, GRADIENTS, Axes, Components, axes_of, axis_of
from .cell import Cell, named_in_each
from .controllers.base import Controller
from .controllers.hooks import drives_coil
from .electronics.coil import Coil
from .electronics.detector import Detector
from .electronics.modulation import Modulation
from .estimators.base import Estimator
from .fields.base import Field
from .fields.hooks import components_of, is_vector_field, static_field
from .inspection.digests import digest_code, digest_part
from .parts.base import Part
from .sensors.base import Sensor
from .sensors.cells.table import Vapour
from .sensors.hooks import follows_bias
from .sensors.vector import has_three_axes
from .settings.beliefs import parts_by_section, resolve_beliefs, resolve_cells
from .settings.cell import cell_in_use, derived_settings
from .settings.geometry import running_cells, sensors_by_section
from .settings.sections import Readout, Run, Sections
from .units import rate_per_unit


class Plant(eqx.Module):
    """What is measured and controlled: the cells in their field, and the electronics about them."""

    cells: tuple[Cell, ...]
    field: Field
    readout: Detector
    coil: Coil

    @property
    def sensor(self) -> Sensor:
        """That of a lone cell. Of several it tells what they share: the clock and the axes."""
        return self.cells[0].sensor

    @property
    def is_plain(self) -> bool:
        """Whether it has one cell, which feels a scalar field just as that is given."""
        return len(self.cells) == 1 and self.cells[0].own_ratio is None


class Model(eqx.Module):
    """All that a job computes from. Nothing in it is left unset, and its numbers may be traced.

    `code` is a digest of the equations of users' parts. `sets_larmor` says that the filter has a
    Larmor frequency of its own, which may part from the true one. The true sensors already hold
    all that follows from the `vapour`. Each ω is the `gyromagnetic_ratio` times a field.
    """

    truth: Plant
    estimator: Estimator
    believed_cells: tuple[Cell, ...]
    controller: Controller
    run: Run
    modulation: Modulation
    vapour: Vapour | None
    gyromagnetic_ratio: Scalar
    code: str = eqx.field(static=True)
    sets_larmor: bool = eqx.field(static=True)

    @property
    def belief(self) -> Plant:
        """The plant as the estimator pictures it, and as its methods see it."""
        estimator = self.estimator
        return Plant(self.believed_cells, estimator.field, estimator.readout, estimator.coil)

    @property
    def readout(self) -> Readout:
        """The true detector, with the clock and the latency that the filter shares."""
        return cast(Readout, self.truth.readout)

    @property
    def axes(self) -> Axes:
        cells = self.truth.cells
        components = components_of(self.estimator.field)
        estimated = axes_of(components)
        under_feedback = self.coil_axes if drives_coil(self.controller) else ()
        is_pulsed = self.truth.sensor.pump_duty is not None
        return Axes(
            components=components,
            channels=tuple(cell.named(axis) for cell in cells for axis in cell.probes),
            coils=named_in_each(cells, [axis for axis in estimated if axis in under_feedback]),
            biased=() if is_pulsed else under_feedback,
            is_vector=is_vector_field(self.truth.field),
            controls=named_in_each(cells, estimated),
            ports=tuple(dict.fromkeys((*AXES, *self.field_components, *self.all_coils))),
        )

    @property
    def coil_axes(self) -> tuple[str, ...]:
        """The axes along which each cell has a coil."""
        return axes_of(self.truth.coil.axes or components_of(self.estimator.field))

    @property
    def all_coils(self) -> tuple[str, ...]:
        """Their noise is there even without feedback."""
        return named_in_each(self.truth.cells, self.coil_axes)

    @property
    def coils(self) -> tuple[str, ...]:
        """Those that get commands."""
        return self.axes.coils

    @property
    def field_components(self) -> tuple[str, ...]:
        """Those of the field or of the belief, and the uniform field beside each gradient."""
        names = {*static_field(self.truth.field), *static_field(self.estimator.field)}
        return tuple(sorted({*names, *axes_of(names & GRADIENTS.keys())}))

    @property
    def rate_per_unit(self) -> Components:
        """For each estimated component, its ω at one of its SI unit."""
        names = components_of(self.estimator.field)
        return {name: rate_per_unit(name, self.gyromagnetic_ratio) for name in names}

    @property
    def parts(self) -> dict[str, Part]:
        truth = self.truth
        parts = parts_by_section(truth.sensor, truth.field, self.estimator, self.controller)
        return parts | sensors_by_section(truth.cells, self.believed_cells)

    @property
    def is_turning(self) -> bool:
        """Whether the spin turns at the Larmor frequency, with no bias to cancel it."""
        sensor = self.truth.sensor
        biased = self.axes.biased
        if not has_three_axes(sensor):
            return follows_bias(sensor) and "z" not in biased
        static = static_field(self.estimator.field)
        left = (part for name, part in static.items() if axis_of(name) not in biased)
        return any(unless(part, 0) is not None for part in left)

    @property
    def digest(self) -> Hashable:
        """It stands for the whole model in a `Memo`. The numbers must be known."""
        leaves, structure = jax.tree.flatten(self)
        words = tuple(repr(leaf) for leaf in leaves if not is_number(leaf))
        own = tuple(digest_part(part, self.run.duration) for part in self.parts.values())
        return structure, words, digest_numbers(leaves), own

    def with_run(self, **settings: object) -> "Model":
        """A copy with these settings of `run` changed, and nothing checked."""
        return copy_with(self, {"run": copy_with(self.run, settings)})

    def with_truth(self, **parts: object) -> "Model":
        """A copy with these parts of the true plant replaced. The beliefs stay as they are."""
        return copy_with(self, {"truth": copy_with(self.truth, parts)})

    def as_believed(self) -> "Model":
        """A copy whose true atoms and field are those that the filter believes in."""
        return self.with_truth(cells=self.believed_cells, field=self.estimator.field)

    def with_belief(self, **parts: object) -> "Model":
        return copy_with(self, {"estimator": copy_with(self.estimator, parts)})


def resolve(experiment: Sections) -> Model:
    """The model of an experiment. It works under `jit`, `vmap` and `grad`."""
    if is_traced(experiment.vapour):  # its leaves may have been swapped without `replace`
        sensor = copy_with(experiment.sensor, derived_settings(experiment))
        experiment = copy_with(experiment, {"sensor": sensor})
    experiment = with_plain_zeros(experiment)
    estimator = resolve_beliefs(experiment)
    cells, believed_cells = running_cells(experiment, estimator)
    model = Model(
        truth=Plant(cells, experiment.field, experiment.readout, experiment.coil),
        estimator=copy_with(estimator, {"sensor": believed_cells[0].sensor}),
        believed_cells=believed_cells,
        controller=experiment.control,
        run=experiment.run,
        modulation=experiment.modulation,
        vapour=cell_in_use(experiment) if experiment.vapour.isotope else None,
        gyromagnetic_ratio=experiment.sensor.gyromagnetic_ratio,
        code="",
        sets_larmor=experiment.filter.field.larmor is not None,
    )
    return copy_with(model, {"code": digest_code(*model.parts.values())})


def true_plant(experiment: Sections) -> Plant:
    cells, _ = resolve_cells(experiment, experiment.filter)
    return Plant(cells, experiment.field, experiment.readout, experiment.coil)


def felt_static(plant: Plant) -> Components:
    """A sensor whose bias lies across the measured field deals with that itself."""
    return static_field(plant.field) if follows_bias(plant.sensor) else {}


def misjudged_electronics(model: Model) -> list[str]:
    """The names of the beliefs about the detector and the coil that differ from the truth."""
    names = []
    for section in ("readout", "coil"):
        truth = getattr(model.truth, section)
        belief = getattr(model.belief, section)
        for name in declared_fields(belief):
            if _or_infinite(getattr(belief, name)) != _or_infinite(getattr(truth, name)):
                names.append(f"filter.{section}.{name}")
    return names


def _or_infinite(bound: float | None) -> float:
    return math.inf if bound is None else bound
