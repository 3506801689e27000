"""The model fitted to records that NumPy and SciPy made."""

import tracemalloc

import numpy as np
import pytest

import jaxmag as jm
from instruments import (
    ATOMS,
    DRIVEN,
    DRIVEN_TRUTH,
    SPIN_NOISE,
    SPIN_NOISE_TRUTH,
    as_record,
    driven,
    spin_noise,
)
from jaxmag.jobs.track.inputs import resample_evenly

pytestmark = pytest.mark.slow

INSTRUMENTS = {
    "spin-noise": (spin_noise, SPIN_NOISE, SPIN_NOISE_TRUTH),
    "driven": (driven, DRIVEN, DRIVEN_TRUTH),
}
FREE = [name for name in SPIN_NOISE_TRUTH if not name.startswith("readout")]


@pytest.mark.filterwarnings("ignore::jaxmag.JaxmagWarning")
@pytest.mark.parametrize(("instrument", "seeds"), [("spin-noise", 200), ("driven", 200)])
def test_over_many_seeds_it_is_unbiased_and_scatters_by_its_errors(instrument, seeds):
    make, guess, truth = INSTRUMENTS[instrument]
    free = [name for name in truth if not name.startswith("readout")]
    found = [jm.calibrate(make(seed), guess, free) for seed in range(seeds)]
    assert (
        sum(bool(own.warnings) for own in found) <= 1
    )  # the innovations' tests can fail by chance
    values = np.array([[own.experiment[name] for name in truth] for own in found])
    errors = np.array([[own.stderr[name] for name in truth] for own in found])
    scatter = values.std(axis=0, ddof=1)
    print((values.mean(axis=0) - list(truth.values())) / scatter, scatter / errors.mean(axis=0))
    assert (abs(values.mean(axis=0) - list(truth.values())) < 3.5 * scatter / seeds**0.5).all()
    np.testing.assert_allclose(scatter, errors.mean(axis=0), rtol=0.15)
    stated = np.mean([own.correlation.loc[list(truth), list(truth)] for own in found], axis=0)
    np.testing.assert_allclose(np.corrcoef(values.T), stated, atol=3.5 / seeds**0.5)


def test_an_even_record_is_not_copied():
    record = as_record(np.zeros(2 * 10**6))
    tracemalloc.start()
    try:
        resample_evenly(record, None, SPIN_NOISE)
        assert tracemalloc.get_traced_memory()[1] < record.nbytes / 2
    finally:
        tracemalloc.stop()


def test_a_driven_sensors_settings_are_found():
    free = [name for name in DRIVEN_TRUTH if not name.startswith("readout")]
    found = jm.calibrate(driven(0), DRIVEN.replace({"modulation.z.phase": 0.0}), free)
    for name, truth in DRIVEN_TRUTH.items():
        assert abs(found.experiment[name] - truth) < 4 * found.stderr[name] < 0.2 * truth


def test_settings_that_enter_as_a_product_are_named():
    with pytest.warns(jm.JaxmagWarning, match="cannot tell"):
        found = jm.calibrate(spin_noise(0), SPIN_NOISE, [*FREE, "sensor.efficiency"])
    (group,) = found.confounded
    assert {"sensor.efficiency", "readout.gain"} <= set(group)
    assert abs(found.experiment["field.larmor"] - 4000 * np.pi) < 4 * found.stderr["field.larmor"]
    assert found.stderr["field.larmor"] < 100


def test_a_line_that_the_model_lacks_is_warned_of():
    record = spin_noise(1)
    record += 0.4 * record.std() * np.sin(2 * np.pi * 5000 * record.time)
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.calibrate(record, SPIN_NOISE, FREE)
    assert any("does not describe this record" in str(own.message) for own in caught)


def test_its_experiment_goes_into_the_other_jobs(tmp_path):
    run = {"record": True, "trajectories": 1, "duration": 0.5}
    true = jm.preset("pumped").replace({"readout.sample_period": 2e-5, "run": run})
    record = jm.simulate(true)
    found = jm.calibrate(record, true.replace({"field.q": 10.0}), ["field.q"])
    assert abs(found.experiment["field.q"] - 100) < 4 * found.stderr["field.q"] < 20
    sensitivities = [jm.spectrum(x, frequency=[100]).sensitivity for x in (found.experiment, true)]
    np.testing.assert_allclose(*sensitivities, rtol=0.05)
    assert not jm.track(record, found.experiment).warnings
    assert jm.export(found.experiment, tmp_path)[0].exists()
    short = found.experiment.replace({"run.duration": 0.01, "filter.field.q": 1e3})
    tuned = jm.tune(short, ["filter.field.q"])
    assert tuned.experiment["filter.field.q"] == pytest.approx(found.experiment["field.q"], 0.2)


def test_the_command_writes_the_calibrated_experiment(cli, tmp_path):
    record = spin_noise(2)
    table = np.column_stack([record.time, record])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="t (s),U (V)", comments="")
    (tmp_path / "guess.toml").write_text(SPIN_NOISE.to_toml())
    options = ["--free", ",".join(FREE), "--out", tmp_path / "out"]
    code, out, _ = cli("calibrate", tmp_path / "a.csv", tmp_path / "guess.toml", *options)
    assert code == 0
    assert "±" in out
    result = jm.load_result(tmp_path / "out" / "result.nc")
    saved = jm.load_experiment(tmp_path / "out" / "experiment.toml")
    for name, truth in SPIN_NOISE_TRUTH.items():
        assert abs(saved[name] - truth) < 4 * result.stderr.sel(setting=name)
    assert (tmp_path / "out" / "result.png").exists()


def test_a_gain_that_track_finds_widens_the_band_by_its_error():
    """The estimate is the signal over the gain, which the noise gives to 1/√(2n)."""
    run = {"record": True, "trajectories": 1, "duration": 0.2}
    field = {"q": 0.0, "chi": 0.0, "initial_std": 30.0, "larmor": 0.0}
    changes = {"run": run, "field": field, "control.kind": "none", "sensor.n_atoms_std": 0.0}
    true = jm.preset("pumped").replace(changes | {"readout.sample_period": 5e-5})
    simulated = jm.simulate(true)
    omega = float(simulated.recorded_omega[-1])
    result = jm.track(3 * simulated.photocurrent[1000:], true.replace({"readout.offset": 0.0}))
    stderr = float(result.filter_variance[-1]) ** 0.5
    assert stderr == pytest.approx(abs(omega) / 6000**0.5, 0.2)
    assert abs(result.omega_estimate[-1] - omega) < 4 * stderr


@pytest.mark.parametrize(
    ("free", "cause"),
    [(["sensor.kapa_loc"], "kappa_loc"), (["run.duration"], "run.duration"), (None, "free")],
)
def test_what_cannot_be_found_is_named(free, cause):
    with pytest.raises(ValueError, match=cause):
        jm.calibrate(spin_noise(0), SPIN_NOISE.replace({"readout.gain": 3e-5}), free)


class Resonator(jm.Sensor):
    """Spin noise at a frequency of its own."""

    own_frequency: float = jm.setting(1.2e4, "at which it turns in zero field", minimum=0)

    def pumped(self):
        return (0.0, 0.0), (0.25, 0.25)

    def drift(self, state, omega, t):
        (x, y), turn = state, omega + self.own_frequency
        return -turn * y - self.kappa_loc * x, turn * x - self.kappa_loc * y

    def diffusion(self, state, t):
        return (self.kappa_loc / 2,) * 2

    def signal(self, state, t):
        return state[1]


def test_the_settings_of_a_users_sensor_are_found():
    sensor = Resonator(**ATOMS, kappa_loc=500.0)
    guess = SPIN_NOISE.replace({"sensor": sensor, "field.larmor": 0.0})
    found = jm.calibrate(spin_noise(3), guess, ["sensor.own_frequency", "sensor.kappa_loc"])
    for name, truth in (("sensor.own_frequency", 4000 * np.pi), ("sensor.kappa_loc", 800)):
        assert abs(found.experiment[name] - truth) < 4 * found.stderr[name] < 0.4 * truth


def test_atoms_too_few_for_the_records_start_are_warned_of():
    record = spin_noise(4)
    record += 3e4 * np.exp(-800 * record.time) * np.sin(4000 * np.pi * record.time + 1)
    guess = SPIN_NOISE.replace({"readout.gain": 3e-5, "field.larmor": 4000 * np.pi})
    with pytest.warns(jm.JaxmagWarning) as caught:
        jm.calibrate(record, guess, FREE[:2])
    assert any("starts with a larger signal" in str(own.message) for own in caught)


def test_stated_units_are_heeded():
    record = spin_noise(0, 256)
    mixed = record.expand_dims(channel=["y", "z"]).assign_coords(unit=("channel", ["V", "mV"]))
    with pytest.raises(ValueError, match="in V and mV"):
        jm.calibrate(mixed, SPIN_NOISE, FREE)
    with pytest.raises(jm.JaxmagWarning, match="unit 'Hz'"):
        jm.calibrate(record, SPIN_NOISE, FREE, control=record.assign_attrs(units="Hz"))
