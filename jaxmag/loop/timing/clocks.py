"""What makes a model periodic, and the period that its clocks have in common."""

import math
from fractions import Fraction

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.settings import unless
from jaxmag.core.tracing import is_traced
from jaxmag.model.axes import larmor_frequency
from jaxmag.model.fields.hooks import static_field
from jaxmag.model.model import Model
from jaxmag.model.parts.base import part_period

MOST_COMMON_CYCLES = 400  # of one clock, in a period that is common to two
_SAME_RATIO = 1e-7  # a ratio of frequencies this close to a fraction is that fraction


class NoSteadyState(ValueError):
    pass


def fixed_clocks(model: Model) -> dict[str, Scalar]:
    """The period (s) of each thing that repeats at a rate of its own, by its name in a message."""
    clocks = {}
    if model.truth.sensor.pump_duty is not None:
        for cell, belief in zip(model.truth.cells, model.believed_cells, strict=True):
            larmor = larmor_frequency(belief.felt(static_field(model.belief.field)))
            name = f"the pulses of {cell.name}" if cell.name else "the pump's pulses"
            clocks[name] = 2 * math.pi / abs(cell.sensor.harmonic * larmor)
    for axis, tone in model.modulation.tones.items():
        if unless(tone.frequency, 0) is not None:
            clocks[f"the modulation along {axis}"] = 2 * math.pi / tone.frequency
    for part in model.parts.values():
        period = part_period(part)
        if period is not None:
            clocks[f"the period of {type(part).__name__}"] = period
    return clocks


def common_period(model: Model) -> Scalar | None:
    """That of all the fixed clocks, if there are any. It may be traced if there is only one."""
    clocks = fixed_clocks(model)
    if len(clocks) > 1 and is_traced(clocks):
        raise ValueError(
            f"The common period of {' and '.join(clocks)} depends on their ratio, so their "
            "frequencies cannot be traced."
        )
    span = None
    for name, period in clocks.items():
        if span is None:
            span = period
            continue
        ratio = Fraction(float(span / period)).limit_denominator(MOST_COMMON_CYCLES)
        if not math.isclose(float(ratio) * period, span, rel_tol=_SAME_RATIO):
            nearest = 2 * math.pi * max(float(ratio), 1 / MOST_COMMON_CYCLES) / span
            raise NoSteadyState(
                f"There is no common period of {' and '.join(clocks)} within {MOST_COMMON_CYCLES} "
                f"cycles, and so no periodic state. There is one if {name} has the frequency "
                f"{nearest:.12g} rad/s."
            )
        span = ratio.denominator * span
    return span
