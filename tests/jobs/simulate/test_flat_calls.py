"""A GPU's list of stages, which the host makes."""

import jax
import numpy as np
import pytest

from jaxmag.jobs.simulate.execution.accelerators import flat_calls
from jaxmag.loop.timing.grid import build_grid
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.loop.timing.stages import count_stages
from jaxmag.model.model import resolve


def test_every_stage_is_listed_once_and_every_saved_time_has_a_slot(short):
    model = resolve(short.replace({"readout.sample_period": 1e-7, "run.points": 100}))
    grid = build_grid(model, loop_rates(model))
    calls = list(flat_calls(*grid.rows))
    rows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(row for row, _, _ in calls))
    stages = count_stages(rows.segment.steps)
    counters = rows.segment.counter + rows.sample * stages + rows.number
    np.testing.assert_array_equal(counters[rows.real], np.arange(3 * 1000))
    assert sum(saved for _, saved, _ in calls) == 100
    assert sum(share for _, _, share in calls) == pytest.approx(1)
