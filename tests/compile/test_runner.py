"""The runner gives one answer, on any backend and however it cuts its calls."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.compile.runner import XLA, Scan, choose_backend, run_scan


def accumulate(gain, total, row):
    total = total + gain * row
    return total, total**2


@pytest.mark.parametrize("wanted", ["xla", "native"])
@pytest.mark.parametrize("lanes", [None, 16])
def test_calls_join_up(wanted, lanes):
    scan = Scan(accumulate, lanes, rows_in_a_call=4)
    gain = np.asarray(2.0)
    start = np.asarray(1.0) if lanes is None else np.arange(3.0)
    rows = np.arange(1.0, 12.0)
    kept = rows % 3 == 0
    backend = choose_backend(scan, wanted, lambda: (gain, start, rows), repays=False)
    shares = []
    end, outputs = run_scan(
        scan, backend, gain, start, rows, kept=kept, work=rows, most_work=12, report=shares.append
    )
    totals = np.add.outer(start, 2 * np.cumsum(rows))
    assert backend.name == wanted
    np.testing.assert_array_equal(end, totals[..., -1])
    np.testing.assert_array_equal(outputs, totals[..., kept] ** 2)
    np.testing.assert_allclose(66 * np.array(shares), [10, 11, 7, 8, 9, 10, 11])


def test_a_small_job_or_a_known_obstacle_builds_no_kernel():
    scan = Scan(accumulate, None, 4)
    assert choose_backend(scan, "auto", None, repays=False) == XLA
    blocked = scan._replace(obstacle="of a reason")
    assert choose_backend(blocked, "auto", None, repays=True) == XLA
    with pytest.warns(jm.JaxmagWarning, match="runs on XLA, since of a reason"):
        assert choose_backend(blocked, "native", None, repays=True).obstacle == "of a reason"


def test_it_can_be_differentiated():
    def end(gain):
        return run_scan(Scan(accumulate, None, 4), XLA, gain, np.zeros(()), np.arange(11.0))[0]

    assert jax.grad(end)(2.0) == 55
