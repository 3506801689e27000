"""Where a cell's relaxation comes from, for people to read."""

import math

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.model.sensors.slowing import slowing_factor

from . import beams
from .collisions import collisions_in, density_of
from .table import Vapour

_CM3_PER_M3 = 1e6
_SLOWING_ROUNDS = 8


def describe_cell(cell: Vapour) -> dict[str, str]:
    """Each rate, and its share of the line's width at zero field."""
    collisions = collisions_in(cell)
    pump = None if cell.pump_power is None else beams.pump_in(cell, collisions)
    pump_rate = pump.rate if pump else 0.0
    on_the_electron = collisions.gases | {
        "the vapour itself": collisions.vapour,
        "other causes": collisions.other,
        "the probe": beams.probe_scattering(cell),
        "the pump": pump_rate,
    }
    # The nucleus slows every loss by q, except that at a wall, which resets the nucleus too.
    polarisation = q = width = 0.0
    for _ in range(_SLOWING_ROUNDS):
        q = slowing_factor(cell.atom.k, polarisation)
        width = (sum(on_the_electron.values()) / q + collisions.walls) or math.inf
        polarisation = pump_rate / (q * width)

    def share(rate: Scalar, slowing: Scalar) -> str:
        return f"{rate:.4g} /s, {100 * rate / slowing / width:.2g} % of the linewidth"

    lines = {"density": f"{density_of(cell) / _CM3_PER_M3:.3g} /cm³"}
    if collisions.walls:
        lines["relaxation by the walls"] = share(collisions.walls, 1.0)
    lines |= {
        f"relaxation by {cause}": share(rate, q) for cause, rate in on_the_electron.items() if rate
    }
    lines["spin exchange"] = f"{collisions.exchange:.3g} /s, which relaxes only in a field"
    if pump:
        lines["polarisation at zero field"] = f"{polarisation:.3g}"
        lines["pump that gets through"] = f"{100 * math.exp(-pump.depth):.3g} %"
    if pump and pump.light_shift:
        lines["light shift"] = f"{1e9 * pump.light_shift / cell.atom.gyromagnetic_ratio:.3g} nT"
    if cell.own:
        lines["set in place of the cell's"] = ", ".join(f"sensor.{name}" for name in cell.own)
    return lines
