"""Every job with several cells, and with a comagnetometer."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from arrays import COMAGNETOMETER, GAMMA, PAIR, steady_variances

pytestmark = pytest.mark.slow
DIGITAL = PAIR.replace(
    {
        "cells.b.sensor.efficiency": 0.5,
        "readout": {"sample_period": 2e-5, "latency": 2e-5, "noise": 0.3},
        "run": {"record": True, "smooth": True, "trajectories": 128},
    }
)


@pytest.fixture(scope="module")
def recorded():
    return jm.simulate(DIGITAL)


def test_track_repeats_the_loops_own_filter(recorded):
    assert recorded.error_ratio.values == pytest.approx(1, abs=0.05)
    tracked = jm.track(recorded, DIGITAL)
    assert tracked.omega_estimate.values == pytest.approx(
        recorded.recorded_estimate.values, abs=1e-6
    )
    assert tracked.field_estimate.values == pytest.approx(tracked.omega_estimate.values / GAMMA)
    assert tracked.unit.values.tolist() == ["T/m", "T"]
    labels = [ax.get_ylabel() for ax in jm.plot(tracked).axes]
    assert "σ (Hz/m)" in labels


def test_channels_and_coils_count_by_name(recorded):
    backwards = recorded.isel(channel=[1, 0], coil=[1, 0])
    found = jm.track(backwards, DIGITAL).omega_estimate
    assert found.values == pytest.approx(recorded.recorded_estimate.values, abs=1e-6)


def test_firmware_has_a_control_for_each_cell(tmp_path):
    header, *_ = jm.export(DIGITAL.replace({"field.dz_dx.kind": None}), tmp_path)
    text = header.read_text()
    assert "JAXMAG_COILS 2 /* the coils along a.z, b.z */" in text
    assert "JAXMAG_COMPONENTS 1" in text


def test_predict_has_the_riccati_variances():
    experiment = PAIR.replace({"cells.b.sensor.n_atoms": 3e11})
    assert jm.predict(experiment).amse[-1].values == pytest.approx(
        steady_variances(experiment), 0.005
    )


def test_tune_moves_a_cell():
    """With a gradient that is hidden, the cells are best where it vanishes on average."""
    hidden = PAIR.replace({"filter.field.dz_dx.kind": "none", "cells.b.x": 0.05})
    tuned = jm.tune(hidden, ["cells.b.x"], band=(1, 100))
    assert tuned.experiment["cells.b.x"] == pytest.approx(0.02, abs=2e-4)


def test_tune_counts_the_gradient_alone():
    tuned = jm.tune(PAIR, ["cells.b.x"], band=(10, 10), bounds={"cells.b.x": (0, 0.1)})
    assert tuned.experiment["cells.b.x"] == pytest.approx(0.1)
    assert "fT/cm/√Hz" in repr(tuned)
    with pytest.raises(ValueError, match="different units"):
        jm.tune(PAIR, ["cells.b.x"], components=["z", "dz_dx"])


def test_a_cells_place_is_differentiable():
    def signal(x):
        moved = PAIR.replace({"field.dz_dx.larmor": 1e4, "cells.b.x": x})
        return jm.steady_state(moved).polarisation[1, 1]

    b = 0.2
    assert jax.grad(signal)(0.02) == pytest.approx(5 * (1 - b * b) / (1 + b * b) ** 2, 1e-3)


def test_a_comagnetometers_record_may_start_in_mid_run(tmp_path):
    changes = {"readout.sample_period": 1e-3, "run.record": True, "run.trajectories": 1}
    experiment = COMAGNETOMETER.replace(changes | {"run.duration": 6.0})
    run = jm.simulate(experiment).isel(sample_time=slice(1000, None))
    known = experiment.replace({"readout.gain": 1.0, "readout.offset": 0.0})
    tracked = jm.track(run.photocurrent, known).isel(time=slice(1000, None))
    error = tracked.field_estimate.values - run.recorded_omega.values[1000:]
    assert np.sqrt(np.mean((error / tracked.field_std.values) ** 2)) == pytest.approx(1, abs=0.2)
    assert jm.export(known, tmp_path)[0].exists()


def test_a_record_that_starts_with_the_pump_is_told_so():
    changes = {"readout.sample_period": 1e-3, "run.record": True, "run.trajectories": 1}
    experiment = COMAGNETOMETER.replace(changes | {"field.z.larmor": 0.01})
    record = jm.simulate(experiment).photocurrent
    known = experiment.replace({"readout.gain": 1.0, "readout.offset": 0.0})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.track(record, known)
    assert any("readout.phase = 0" in str(warning.message) for warning in caught)
    assert not jm.track(record, known.replace({"readout.phase": 0.0})).warnings


def test_the_command_gives_each_unit(cli):
    code, out, _ = cli("spectrum", "gradiometer", "--frequency", "10")
    assert code == 0
    assert "fT/cm/√Hz" in out
    assert "rejection" in out
