"""When the atoms are pumped, and when the probe is on."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxmag.core.numerics.algebra import Batched
from jaxmag.model.sensors.base import Sensor

_LARGEST_PRODUCT = 2**58  # of a cycle's ticks and a sample's, which leaves room in an int64
_ROUNDING = 1e-14  # of a ratio of times, relative


class Ticks(NamedTuple):
    """A sample, a cycle and its probed part as whole numbers, so that no rounding adds up.

    The first two are even. Each edge moves to the nearest sample time, or to the later of two.
    """

    sample: int
    cycle: int
    probed: int

    def first_samples(self, cycles: np.ndarray, offset: int) -> np.ndarray:
        """The first sample after the edge that lies `offset` ticks into each of these cycles."""
        repeats, rest = np.divmod(cycles.astype(np.int64), self.sample)
        edge = rest * self.cycle + offset
        return repeats * self.cycle + (edge + self.sample // 2) // self.sample

    def mark(self, count: Batched) -> tuple[Batched, Batched]:
        """Whether the sample after `count` others starts with a pumping, and if it is probed."""
        middle = (count % self.cycle) * self.sample + self.sample // 2
        into_cycle = (middle - 1) % self.cycle
        return (into_cycle < self.sample) & (count > 0), into_cycle < self.probed


class ProbeSchedule(NamedTuple):
    """Cycles of `period` seconds, whose last `dead_time` is dark; None is one endless cycle.

    With a `sample_period`, each pumping and each start of darkness moves to the nearest sample
    time.
    """

    period: float | None
    dead_time: float
    sample_period: float | None = None

    @property
    def ticks(self) -> Ticks:
        assert self.period is not None and self.sample_period is not None
        ratio = _simplest_fraction(min(self.period / self.sample_period, _LARGEST_PRODUCT))
        sample = 2 * ratio.denominator
        cycle = 2 * ratio.numerator
        dark = self.dead_time / self.sample_period * sample
        probed = min(math.floor(cycle * (1 + _ROUNDING) - dark), cycle)
        return Ticks(sample, cycle, probed)

    def cycle_edges(self, cycles: Batched) -> tuple[Batched, Batched]:
        """When these cycles are pumped, and when their probe goes off."""
        assert self.period is not None
        if self.sample_period is None:
            return cycles * self.period, (cycles + 1) * self.period - self.dead_time
        ticks = self.ticks
        pumps = ticks.first_samples(np.asarray(cycles), 0)
        darks = ticks.first_samples(np.asarray(cycles), ticks.probed)
        return pumps * self.sample_period, darks * self.sample_period

    def locate(self, times: Batched) -> tuple[Batched, Batched]:
        """The cycle at each time, and whether the probe is on. No time should lie on an edge."""
        if self.period is None:
            return 0 * times, times == times
        cycles = times // self.period
        # The edges have moved to sample times, so a time may belong to a neighbouring cycle.
        next_pump, _ = self.cycle_edges(cycles + 1)
        own_pump, _ = self.cycle_edges(cycles)
        cycles += 1.0 * (next_pump <= times) - (own_pump > times)
        _, dark = self.cycle_edges(cycles)
        return cycles, times < dark

    def mark(self, middles: np.ndarray, earlier: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each of a row of intervals starts with a pumping, and whether it is probed.

        They are given by their middles, and `earlier` is a time in the interval before them.
        """
        cycles, probing = self.locate(np.append(earlier, middles))
        if self.period is not None and self.sample_period is not None:
            cycles_spanned = cycles[-1] - cycles[0] + 1
            samples_spanned = 2 + (middles[-1] - earlier) / self.sample_period
            count = min(cycles_spanned, samples_spanned)
            pumps, darks = self.cycle_edges(cycles[0] + np.arange(count))
            if np.any(darks <= pumps):
                raise ValueError(
                    f"readout.sample_period = {self.sample_period:g} is not allowed: it must be "
                    "shorter than the probed part of a cycle, sensor.repump_period − "
                    "sensor.dead_time."
                )
        return np.diff(cycles) > 0, probing[1:]


def _simplest_fraction(value: float) -> Fraction:
    """One that differs from a value by rounding alone, such as 5/2 for 2.5000000000000004."""
    most = max(math.isqrt(int(_LARGEST_PRODUCT / 4 / max(value, 1))), 1)
    for digits in range(len(str(most)) + 1):
        fraction = Fraction(value).limit_denominator(min(10**digits, most))
        if fraction and math.isclose(fraction, value, rel_tol=_ROUNDING / 10):
            return fraction
    return max(Fraction(value).limit_denominator(most), Fraction(1, most))


def probe_schedule(sensor: Sensor, sample_period: float | None = None) -> ProbeSchedule:
    return ProbeSchedule(sensor.repump_period, sensor.dead_time, sample_period)
