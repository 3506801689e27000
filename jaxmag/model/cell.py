"""A cell in its place, and what its atoms feel of the fields about it.

A lone sensor is one cell at the origin. Every field is given as γB, with the γ of `sensor`.
"""

from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.settings import copy_with

from .axes import AXES, GRADIENTS, ROTATIONS, Components, Turn, added, along, as_turn, axis_of
from .electronics.block import StateSpace
from .electronics.modulation import Drive, Tones, drive_of
from .sensors.base import Sensor, probes_of
from .sensors.hooks import turn_by_light, turns_rigidly
from .sensors.vector import backaction_of


class Cell(eqx.Module):
    """`position` is in m. `own_ratio` is its γ over that of `sensor`, unless they are the same.

    A lone cell has no `name`. The loop adds the `detector`, whose noise depends on the probe.
    """

    sensor: Sensor
    position: Components = eqx.field(default_factory=dict)
    own_ratio: Scalar | None = None
    detector: StateSpace | None = None
    name: str = eqx.field(default="", static=True)

    @property
    def ratio(self) -> Scalar:
        return 1.0 if self.own_ratio is None else self.own_ratio

    @property
    def probes(self) -> tuple[str, ...]:
        return probes_of(self.sensor)

    def named(self, word: str) -> str:
        """The name of its own probe or coil along this axis, or of any other thing of its own."""
        return f"{self.name}.{word}" if self.name else word

    def own(self, names: Iterable[str]) -> dict[str, str]:
        """Those of these probes or coils that are its own, by their axes."""
        return {axis_of(name): name for name in names if name == self.named(axis_of(name))}

    def with_sensor(self, sensor: Sensor) -> "Cell":
        return copy_with(self, {"sensor": sensor})

    def coupling(self, name: str) -> Components:
        """The atoms' turn in a unit of this component, or of this coil's field."""
        axis = axis_of(name)
        if name in ROTATIONS:  # Larmor's theorem
            return {axis: -1.0} if turns_rigidly(self.sensor) else {name: 1.0}
        if name in GRADIENTS:
            _, place = GRADIENTS[name]
            return {axis: algebra.times(self.ratio, self.position.get(place, 0.0))}
        return {axis: self.ratio} if name in (axis, self.named(axis)) else {}

    def felt(self, vector: Components) -> Components:
        """What turns the atoms: by axis, and by its own name a rotation that no field imitates."""
        return added(
            *(
                {axis: algebra.times(weight, value)}
                for name, value in vector.items()
                for axis, weight in self.coupling(name).items()
            )
        )

    def field_here(self, vector: Components) -> Components:
        """The field that a coil of this cell would have to cancel."""
        felt = self.felt(vector)
        felt = along(felt.keys() & set(AXES), felt)
        if self.own_ratio is None:
            return felt
        return {axis: part / self.own_ratio for axis, part in felt.items()}

    def felt_rows(self, rows: Mapping[str, Vector]) -> dict[str, Vector]:
        """The same as `felt`, of a row of numbers for each component."""
        columns = zip(*rows.values(), strict=True)
        felt = [self.felt(dict(zip(rows, column, strict=True))) for column in columns]
        return {axis: tuple(column[axis] for column in felt) for axis in felt[0]}

    def turn(
        self, angles: Components, tilts: Components, backaction: Components, known: Drive
    ) -> Turn:
        """The atoms' precession, from all the fields, the probes' random turns and its `drive`."""
        own = {axis: backaction[name] for axis, name in self.own(backaction).items()}
        total = added(self.felt(angles), turn_by_light(self.sensor, own), known.angles)
        return as_turn(total, added(self.felt(tilts), known.tilts))

    def drive(self, carrier: Components, tones: Tones, starts: Components, span: Scalar) -> Drive:
        """That of the known fields: the static one that it feels, and the modulation."""
        return drive_of(carrier, self.felt_tones(tones), starts, span)

    def felt_tones(self, tones: Tones) -> Tones:
        return {
            axis: copy_with(tone, {"amplitude": algebra.times(self.ratio, tone.amplitude)})
            for axis, tone in tones.items()
        }


def backactions_in(cells: Sequence[Cell]) -> Components:
    """The density (rad²/s) of each probe's random turn."""
    return {
        cell.named(axis): density
        for cell in cells
        for axis, density in backaction_of(cell.sensor).items()
    }


def named_in_each(cells: Sequence[Cell], axes: Sequence[str]) -> tuple[str, ...]:
    return tuple(cell.named(axis) for cell in cells for axis in axes)
