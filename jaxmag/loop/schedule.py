"""When the atoms are pumped, and when the probe is on."""

from typing import NamedTuple

import numpy as np

from ..base.algebra import Batched
from ..sensors.base import Sensor


class ProbeSchedule(NamedTuple):
    """Cycles of `period` seconds, whose last `dead_time` is dark; None is one endless cycle.

    With a `sample_period`, each pumping and each start of darkness moves to the nearest sample
    time.
    """

    period: float | None
    dead_time: float
    sample_period: float | None = None

    def _move(self, times: Batched) -> Batched:
        if self.sample_period is None:
            return times
        return (times / self.sample_period).round() * self.sample_period

    def find_edges(self, cycles: Batched) -> tuple[Batched, Batched]:
        """When these cycles are pumped, and when their probe goes off."""
        assert self.period is not None
        return self._move(cycles * self.period), self._move(
            (cycles + 1) * self.period - self.dead_time
        )

    def locate(self, times: Batched) -> tuple[Batched, Batched]:
        """The cycle at each time, and whether the probe is on. No time should lie on an edge."""
        if self.period is None:
            return 0 * times, times == times
        cycles = times // self.period
        cycles += 1.0 * (self.find_edges(cycles + 1)[0] <= times) - (
            self.find_edges(cycles)[0] > times
        )
        return cycles, times < self.find_edges(cycles)[1]

    def mark(self, middles: np.ndarray, earlier: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each of a row of intervals starts with a pumping, and whether it is probed.

        They are given by their middles, and `earlier` is a time in the interval before them.
        """
        cycles, probing = self.locate(np.append(earlier, middles))
        if self.period is not None and self.sample_period is not None:
            count = min(
                cycles[-1] - cycles[0] + 1, 2 + (middles[-1] - earlier) / self.sample_period
            )
            pumps, darks = self.find_edges(cycles[0] + np.arange(count))
            if np.any(darks <= pumps):
                raise ValueError(
                    f"readout.sample_period = {self.sample_period:g} is not allowed: it must be "
                    "shorter than the probed part of a cycle, sensor.repump_period − "
                    "sensor.dead_time."
                )
        return np.diff(cycles) > 0, probing[1:]


def make_probe_schedule(sensor: Sensor, sample_period: float | None = None) -> ProbeSchedule:
    return ProbeSchedule(sensor.repump_period, sensor.dead_time, sample_period)
