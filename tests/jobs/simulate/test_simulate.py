import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.model.model import resolve


def test_result_is_labelled(short):
    result = jm.simulate(short)
    assert all(
        {"units", "long_name"} <= variable.attrs.keys() for variable in result.variables.values()
    )
    assert result.omega.dims == ("example", "time")
    assert result.time[-1] == short.run.duration
    assert (result.trajectories, result.failed_trajectories, result.format_version) == (128, 0, 1)
    assert jm.load_experiment(result) == short
    assert "smoothed_amse" not in result


def test_statistics_are_those_of_the_trajectories(short):
    result = jm.simulate(short.replace({"run.trajectories": 300, "run.examples": 300}))
    errors = (result.omega - result.omega_estimate) ** 2
    np.testing.assert_allclose(result.amse, errors.mean("example"), rtol=1e-12)
    np.testing.assert_allclose(
        result.amse_stderr, errors.std("example", ddof=1) / 300**0.5, rtol=1e-12
    )


@pytest.mark.slow
def test_chunks_and_run_size_do_not_matter(short):
    many = short.replace({"run.trajectories": 1000, "run.examples": 10})
    whole = jm.simulate(many)
    xr.testing.assert_allclose(jm.simulate(many, chunk_size=7), whole, rtol=1e-9, atol=1e-9)
    few = jm.simulate(many.replace({"run.trajectories": 10}))
    np.testing.assert_allclose(few.omega_estimate, whole.omega_estimate, atol=1e-9)
    xr.testing.assert_identical(jm.simulate(many), whole)
    assert not np.allclose(jm.simulate(many.replace({"run.seed": 1})).omega, whole.omega)


def test_new_numbers_do_not_compile(short):
    short = short.replace({"field.white_noise": 1e-9})  # leaving 0 would bring in a new part
    jm.simulate(short)
    compiled = []

    def listen(event, seconds, fun_name="", **details):
        compiled.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    changes = {
        "sensor.kappa_coll": 1e-5,
        "sensor.efficiency": 0.5,
        "field.q": 0,
        "field.white_noise": 1e-7,
    }
    changes |= {"filter.field.q": 3e5, "filter.sensor.n_atoms": 9e12, "control.gain": 2}
    jm.simulate(
        short.replace(changes | {"run.duration": 3e-4, "run.seed": 4, "run.trajectories": 300})
    )
    jm.sweep(short, {"sensor.measurement_strength": [1e-9, 1e-7]}, method="simulate")
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


def test_each_trajectory_and_each_pumping_draws_its_atom_number(short):
    job = plan_job(resolve(short.replace({"sensor.repump_period": 5e-5, "run.points": 2})))
    seen, _ = chunks.run_trajectories(job, 0, 128)
    drawn = (2 * seen.spin_x * np.exp(100 * 5e-5)) ** 2
    assert abs(drawn.mean() - 1e13) < 4e11 / 16
    assert abs(drawn.std() / 1e11 - 1) < 4 / 512**0.5
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 4 / 128**0.5


def test_dead_time_lets_the_error_grow_and_pumping_keeps_the_estimate(short):
    cycles = {
        "sensor.repump_period": 1e-4,
        "sensor.dead_time": 4e-5,
        "field.chi": 0,
        "run.trajectories": 1024,
    }
    result = jm.simulate(short.replace(cycles | {"run.duration": 2e-4, "run.points": 200}))
    variance = result.filter_variance.values
    np.testing.assert_allclose(
        variance[60:100] - variance[59], 1e6 * 1e-6 * np.arange(1, 41), rtol=1e-9
    )
    assert variance[100] < variance[99]
    assert result.squeezing[100] > 0.9 > 0.2 > result.squeezing[59]
    np.testing.assert_allclose(variance[120:160], variance[20:60], rtol=1e-3)
    assert np.all(abs(result.amse - variance) < 4.5 * result.amse_stderr)


def test_lost_lock_is_counted_and_kept(short):
    changes = {"field.q": 1e17, "filter.field.q": 1.0, "run.examples": 128}
    with pytest.warns(
        jm.JaxmagWarning, match=r"\d+ of 128 trajectories (lost lock|turned non-finite)"
    ):
        result = jm.simulate(short.replace(changes))
    assert result.failed_trajectories > 100
    assert "trajectories" in result.attrs["warnings"]
    np.testing.assert_allclose(
        result.amse, ((result.omega - result.omega_estimate) ** 2).mean("example", skipna=False)
    )


class Runaway(jm.Controller):
    def law(self, x, y, omega, hold):
        return jax.numpy.where(omega > 15, np.nan, -omega)


def test_non_finite_trajectories_are_counted_and_not_hidden(short):
    with pytest.warns(jm.JaxmagWarning, match="turned non-finite"):
        result = jm.simulate(short.replace({"control": Runaway(), "run.examples": 128}))
    broken = int(result.omega_estimate.isnull().any("time").sum())
    assert 0 < broken < 128
    assert result.failed_trajectories == result.non_finite_trajectories == broken
    assert np.isnan(result.amse[-1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run.dt": 5e-6}, "too coarse"),
        ({"sensor.n_atoms": 20, "sensor.n_atoms_std": 0}, "too small for the Gaussian"),
        (
            {"sensor.n_atoms": 200, "sensor.n_atoms_std": 0, "sensor.measurement_strength": 3e3},
            "M·t reaches 0.3",
        ),
        ({"run.precision": "single", "field.q": 0}, "Single precision"),
    ],
)
def test_doubtful_settings_warn(short, changes, message):
    with pytest.warns(jm.JaxmagWarning, match=message):
        result = jm.simulate(short.replace(changes))
    assert np.isfinite(result.amse).all()


def test_step_is_stable_at_any_length(short):
    with pytest.warns(jm.JaxmagWarning, match="too coarse"):
        result = jm.simulate(short.replace({"run.dt": 1e-4, "run.duration": 1e-2}))
    assert result.dt > 5e-5
    assert result.failed_trajectories == 0
    assert result.amse.max() < 1e3


@pytest.mark.parametrize(
    "changes",
    [
        {"run.duration": 1e6},
        {"run.trajectories": 1e9, "run.duration": 1},
        {"field.q": 1e300},
        {"sensor.kappa_loc": 1e300},
        {"sensor.measurement_strength": 1e300},
        {"field.initial_std": 1e300},
        {"run.dt": 1e-300},
        {"sensor.repump_period": 1e-12},
        {"readout.sample_period": 1e-20},
        {"readout.latency": 1e3},
        {"run.examples": 1e4, "run.trajectories": 1e4, "run.points": 1e6},
    ],
    ids=str,
)
def test_absurd_jobs_are_refused(short, changes):
    with pytest.raises(ValueError, match="limit|at most"):
        jm.simulate(short.replace(changes))


def test_progress_is_shown_on_request(short, capsys):
    jm.simulate(short, progress=True)
    assert "/128 trajectories" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_grids_tile_the_run(seed):
    rng = np.random.default_rng(seed)
    duration = 10 ** rng.uniform(-5, -2)
    changes = {
        "run.duration": duration,
        "run.points": rng.integers(1, 300),
        "run.spacing": ["linear", "log"][seed % 2],
    }
    if seed % 3:
        period = duration / rng.choice([2, 3, 4.7, 10])
        changes |= {
            "sensor.repump_period": period,
            "sensor.dead_time": period * rng.choice([0, 0.3]),
        }
    if seed % 5 == 0:
        changes["readout.sample_period"] = duration / rng.uniform(50, 5000)
    grid = jm.time_grid(jm.preset("ou").replace(changes))
    s = grid.segments
    ends = s.start + s.dt * s.steps * s.samples
    np.testing.assert_allclose(ends[:-1], s.start[1:], rtol=1e-12)
    np.testing.assert_allclose(ends[grid.saved], grid.times, rtol=1e-12)
    assert s.start[0] == 0
    assert np.all(s.dt > 0)
    assert grid.saved[-1]


def test_a_sweep_shows_progress_while_it_checks_its_points(short, capsys):
    with pytest.raises(ValueError, match="At run.duration = 1e"):
        jm.sweep(short, {"run.duration": [1e-4, 1e20]}, method="simulate", progress=True)
    assert "0/2 points checked" in capsys.readouterr().err
