"""Every job on one digital instrument with two probes, two coils and a modulation."""

import ctypes
import subprocess

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from drawn import assert_drawn
from helpers import UNOPTIMISED
from jaxmag.compile.codegen.compiler import find_compiler
from three_axes import HANLE, TWO_PROBES

pytestmark = pytest.mark.slow
PERIOD = 5e-6
INSTRUMENT = HANLE.replace(
    {"sensor.probes": "zx", "field.y.kind": "ou", "field.y.q": 30, "field.z.larmor": 5000}
    | {"readout.sample_period": PERIOD, "readout.latency": 7e-6, "readout.noise": 0.5}
    | {"readout.gain": 2e-9, "readout.offset": 0.1, "readout.phase": 0.0}
    | {"coil.bandwidth": 5e4, "coil.scale": 1.1, "run.duration": 4e-3, "run.points": 20}
)


@pytest.fixture(scope="module")
def run():
    return jm.simulate(INSTRUMENT.replace({"run.record": True, "run.smooth": True}))


def test_the_filter_and_the_smoother_are_honest(run):
    assert run.amse.dims == ("time", "component")
    assert list(run.channel) == ["z", "x"]
    np.testing.assert_array_equal(run.larmor, [0, 5000])
    assert np.all(abs(run.amse - run.filter_variance) < 4.5 * run.amse_stderr)
    assert np.all(abs(run.smoothed_amse - run.smoothed_variance) < 4.5 * run.smoothed_amse_stderr)
    assert np.all(run.smoothed_variance[10] < 0.5 * run.filter_variance[10])
    figure = jm.plot(run)
    for axis in "yz":
        assert_drawn(figure, run.amse.sel(component=axis).values ** 0.5)


def test_track_and_a_stream_repeat_the_loop(run, cli):
    tracked = jm.track(run, INSTRUMENT)
    np.testing.assert_allclose(tracked.omega_estimate, run.recorded_estimate, atol=1e-7)
    assert_drawn(jm.plot(tracked), tracked.omega_estimate.sel(component="y").values)

    tracker = jm.Tracker(INSTRUMENT)
    samples = run.photocurrent.values
    controls = run.recorded_control.values
    fed = [tracker.feed(samples[part], controls[part]) for part in (slice(77), slice(77, None))]
    streamed = xr.concat([part.omega_estimate for part in fed], "time")
    np.testing.assert_allclose(streamed, run.recorded_estimate, atol=1e-7)

    reordered = run.photocurrent.sel(channel=["x", "z"])
    by_name = jm.track(reordered, INSTRUMENT, control=run.recorded_control)
    np.testing.assert_allclose(by_name.omega_estimate, run.recorded_estimate, atol=1e-7)

    table = np.column_stack([PERIOD * np.arange(1, 801), samples[:, ::-1], controls])
    np.savetxt("record.csv", table, delimiter=",", header="t,x,z,uy,uz", comments="")
    with open("instrument.toml", "w", encoding="utf-8") as file:
        file.write(INSTRUMENT.to_toml())
    columns = ("--column", "x,z", "--control-column", "uy,uz")
    code, _, error = cli("track", "record.csv", "instrument.toml", *columns, "--out", "out")
    assert code == 0, error
    saved = jm.load_result("out/result.nc").omega_estimate
    np.testing.assert_allclose(saved, run.recorded_estimate, atol=1e-6)
    assert "twice" in cli("track", "record.csv", "instrument.toml", "--column", "x,x")[2]


def test_a_record_that_was_cut_finds_its_atoms_and_doubts_its_phase(run):
    running = INSTRUMENT.replace({"readout.phase": None})
    late = run.isel(sample_time=slice(400, None))  # after whole periods of the modulation
    tracked = jm.track(late.photocurrent, running, control=late.recorded_control)
    error = tracked.omega_estimate.values - late.recorded_estimate.values
    assert abs(error).max() < 10  # the prior's spread, although the earlier commands are not known
    assert abs(error[200:]).max() < 0.01

    late = run.isel(sample_time=slice(410, None))
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.track(late.photocurrent, running, control=late.recorded_control)
    assert any("3.14159 to modulation.z.phase" in str(warning.message) for warning in caught)


def test_a_channel_that_is_missing_leaves_the_other(run):
    samples = run.photocurrent.values.copy()
    samples[400:, 0] = np.nan  # the probe along z, which alone sees y
    variance = jm.Tracker(INSTRUMENT).feed(samples, run.recorded_control.values).filter_variance
    growth = variance[-1] - variance[399]
    assert float(growth.sel(component="y")) == pytest.approx(30 * 400 * PERIOD, rel=0.02)
    assert abs(growth.sel(component="z")) < 0.01


def test_a_record_of_too_few_channels_is_refused(run):
    with pytest.raises(ValueError, match="a column for each of z, x"):
        jm.Tracker(INSTRUMENT).feed(run.photocurrent.values[:, 0], run.recorded_control.values)


@pytest.mark.skipif(not find_compiler(), reason="there is no C compiler")
def test_the_firmware_repeats_the_loop(run, tmp_path):
    header, source, _ = jm.export(INSTRUMENT, tmp_path)
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(
        [*find_compiler(), *strict, source, "-o", tmp_path / "filter.so", "-lm"], check=True
    )
    assert "jaxmag_step(" not in header.read_text("ascii")

    class Output(ctypes.Structure):
        _fields_ = [(name, ctypes.c_double * 2) for name in ("omega", "variance", "control")]

    library = ctypes.CDLL(str(tmp_path / "filter.so"))
    library.jaxmag_step_vector.restype = Output
    state = np.zeros(4096)
    library.jaxmag_init(state.ctypes)
    rows = np.ascontiguousarray(run.photocurrent.values)
    outputs = [library.jaxmag_step_vector(state.ctypes, row.ctypes) for row in rows]
    np.testing.assert_allclose([list(o.omega) for o in outputs], run.recorded_estimate, atol=1e-6)
    np.testing.assert_allclose([list(o.control) for o in outputs], run.recorded_control, atol=1e-5)


MIXED = TWO_PROBES.replace(
    {"field.x.kind": "constant", "field.x.larmor": 800, "filter.field.x.larmor": 0}
    | {"filter.field.y.q": 1000, "run.duration": 4e-3, "run.points": 8}
)


def test_a_wrong_filter_is_predicted():
    sampled = jm.simulate(MIXED)
    predicted = jm.predict(MIXED)
    assert sampled.error_ratio.sel(component="y") < 0.7
    assert np.all(abs(sampled.amse - predicted.amse) < 4 * sampled.amse_stderr)


def test_crosstalk_in_open_loop_is_the_ratio_of_the_stray_field_to_the_linewidth():
    """Slow fields give Y ∝ b_z + b_x·b_y and Z ∝ b_x·b_z − b_y, over 1 + b_x²."""
    result = jm.spectrum(MIXED.replace({"control.kind": "none", "filter.field.y.q": None}))
    slow = result.isel(frequency=0)
    np.testing.assert_allclose(slow.response, 1 / 1.64, rtol=0.01)
    assert slow.crosstalk.sel(component="z", other_component="y") == pytest.approx(0.8 / 1.64, 0.01)
    assert slow.crosstalk.sel(component="z", other_component="z") == 0
    assert_drawn(jm.plot(result), result.sensitivity.sel(component="y").values)


def test_a_batch_of_rollouts_has_a_gradient_and_lowers_for_cuda():
    cell = HANLE.replace({"run.duration": 2e-4, "run.points": 2})
    grid = jm.time_grid(cell)
    keys = jax.random.split(jax.random.key(0), 2)

    def error(amplitude):
        changed = cell.replace({"modulation.z.amplitude": amplitude})
        seen = jax.vmap(lambda key: jm.rollout(changed, key, grid))(keys)
        return ((seen.omega_estimate - seen.omega) ** 2).mean()

    traced = jax.jit(jax.value_and_grad(error)).trace(5e4)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    compiled = traced.lower().compile(UNOPTIMISED)
    difference = (compiled(5e4 + 5.0)[0] - compiled(5e4 - 5.0)[0]) / 10
    np.testing.assert_allclose(compiled(5e4)[1], difference, rtol=1e-5)


def test_tuning_finds_each_components_true_noise():
    wrong = TWO_PROBES.replace({"filter.field.y.q": 1000, "filter.field.z.q": 10, "run.points": 8})
    tuned = jm.tune(wrong, ["filter.field.y.q", "filter.field.z.q"])
    assert tuned.experiment["filter.field.y.q"] == pytest.approx(100, rel=0.05)
    assert tuned.experiment["filter.field.z.q"] == pytest.approx(100, rel=0.05)


def test_a_sweep_has_a_curve_for_each_component():
    cell = TWO_PROBES.replace({"run.points": 10, "run.trajectories": 2048})
    swept = jm.sweep(cell, {"field.y.q": [100.0, 1e4]}, method="simulate")
    late = swept.late_amse
    assert late.sel(component="y")[1] > 10 * late.sel(component="y")[0]
    np.testing.assert_allclose(late.sel(component="z"), 0.01204, rtol=0.02)
    assert_drawn(jm.plot(swept), late.sel(component="y").values ** 0.5)


def test_the_lock_in_demodulates_at_the_modulation():
    """Its error is the lag of a second-order loop behind the field's walk. Noise adds little."""
    natural = 3e3
    lock_in = HANLE.replace({"filter.kind": "lock_in", "filter.bandwidth": natural})
    result = jm.simulate(lock_in)
    assert result.failed_trajectories == 0
    damping = 2 * lock_in["filter.damping"] * natural + 1000
    expected = 100 * (natural**2 + damping**2) / (2 * natural**2 * damping)
    assert abs(result.late_amse.item() - expected) < 3.5 * result.late_amse_stderr.item()
