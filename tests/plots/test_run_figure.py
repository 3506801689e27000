import numpy as np
import pytest

import jaxmag as jm
from drawn import assert_band, assert_line, assert_right_axis, legend_of, saved, two_stderrs
from jaxmag.cli.paper import figures
from jaxmag.plots.runs import run_figure

TIMES = np.array([1e-3, 2e-3, 3e-3, 4e-3])
MS = [1, 2, 3, 4]


@pytest.fixture
def run():
    return saved("built-in").assign_coords(time=TIMES)


def test_the_trajectory_has_a_band_of_twice_the_rms_error(run):
    ax = jm.plot(run).axes[0]
    estimate = run.omega_estimate[0]
    width = 2 * np.sqrt(run.amse)
    assert_line(ax, "true field", MS, run.omega[0])
    assert_line(ax, "estimate", MS, estimate)
    assert_band(ax.collections[0], MS, estimate - width, estimate + width)
    assert legend_of(ax) == ["true field", "estimate", "±2√aMSE"]
    assert_right_axis(ax, "field (pT)", 1e12 / run.gyromagnetic_ratio)


def test_a_noisy_field_has_a_band_of_three_times_the_error(run):
    run["omega_noisy"] = run.omega + 1
    ax = jm.plot(run).axes[0]
    estimate = run.omega_estimate[0]
    width = 3 * np.sqrt(run.amse)
    assert_line(ax, "noisy field", MS, run.omega_noisy[0])
    assert_line(ax, "clean waveform", MS, run.omega[0])
    assert_band(ax.collections[0], MS, estimate - width, estimate + width)
    assert legend_of(ax)[-1] == "±3√aMSE"


def test_a_signal_is_drawn_apart_from_the_whole_field(run):
    run["omega_total"] = run.omega + 1
    ax = jm.plot(run).axes[0]
    assert_line(ax, "whole field", MS, run.omega_total[0])
    assert_line(ax, "signal", MS, run.omega[0])


def test_squeezing_is_in_decibels(run):
    ax = jm.plot(run).axes[1]
    edges = two_stderrs(run.squeezing, run.squeezing_stderr)
    assert_line(ax, "true, ±2 s.e.", MS, 10 * np.log10(run.squeezing))
    assert_line(ax, "the filter's estimate", MS, 10 * np.log10(run.squeezing_estimate))
    assert_band(ax.collections[0], MS, *(10 * np.log10(edges)))
    assert ax.get_ylabel() == "squeezing ξ² (dB)"


def test_errors_are_the_roots_of_the_variances(run):
    ax = jm.plot(run).axes[2]
    assert_line(ax, "√aMSE, ±2 s.e.", MS, np.sqrt(run.amse))
    assert_line(ax, "the filter's prediction", MS, np.sqrt(run.filter_variance))
    assert_line(ax, "quantum limit", MS, np.sqrt(run.quantum_limit))
    assert_band(ax.collections[0], MS, *np.sqrt(two_stderrs(run.amse, run.amse_stderr)))
    assert ax.get_ylabel() == "error (rad/s)"
    assert ax.get_yscale() == "log"
    assert_right_axis(ax, "error (pT)", 1e12 / run.gyromagnetic_ratio)


def test_a_smoother_has_its_own_error_and_limit(run):
    run["smoothed_amse"] = run.amse / 4
    run["smoothed_quantum_limit"] = run.quantum_limit / 4
    ax = jm.plot(run).axes[2]
    assert_line(ax, "smoothed", MS, np.sqrt(run.amse) / 2)
    assert_line(ax, "quantum limit for filters", MS, np.sqrt(run.quantum_limit))
    assert_line(ax, "quantum limit for smoothers", MS, np.sqrt(run.quantum_limit) / 2)


def test_a_prediction_has_neither_a_trajectory_nor_bands(run):
    prediction = run[["amse", "squeezing"]].assign_attrs(job="predict")
    squeezing, error = jm.plot(prediction).axes
    assert_line(squeezing, "true", MS, 10 * np.log10(run.squeezing))
    assert_line(error, "√aMSE", MS, np.sqrt(run.amse))
    assert not squeezing.collections
    assert not error.collections


@pytest.mark.parametrize(
    ("times", "shown", "label", "scale"),
    [
        ([1.0, 2.0, 3.0, 4.0], [1, 2, 3, 4], "time (s)", "linear"),
        ([1e-6, 2e-6, 3e-6, 4e-6], [1, 2, 3, 4], "time (µs)", "linear"),
        ([1e-5, 1e-4, 1e-3, 1e-2], [0.01, 0.1, 1, 10], "time (ms)", "log"),
    ],
)
def test_the_time_axis_suits_the_saved_times(run, times, shown, label, scale):
    (ax,) = jm.plot(run[["amse"]].assign_coords(time=times)).axes
    assert_line(ax, "√aMSE", shown, np.sqrt(run.amse))
    assert ax.get_xlabel() == label
    assert ax.get_xscale() == scale


def test_failed_trajectories_are_in_the_title(run):
    figure = jm.plot(run.assign_attrs(failed_trajectories=3, trajectories=8))
    assert figure.get_suptitle() == "3 of 8 trajectories lost lock, ran away or diverged"


def test_another_run_can_supply_the_trajectory(run):
    other = run.assign(omega=run.omega + 1, amse=4 * run.amse)
    top, _, bottom = run_figure(run, other).axes
    assert_line(top, "true field", MS, other.omega[0])
    assert_line(bottom, "√aMSE, ±2 s.e.", MS, np.sqrt(run.amse))


def test_the_papers_filters_each_have_a_row(run):
    worse = run.assign(amse=4 * run.amse, omega=run.omega + 1)
    results = {"ou-collective": run, "ou-collective-log": run}
    results |= {"ou-mismatched": worse, "ou-mismatched-log": worse}
    matched, matched_inset, mismatched, mismatched_inset = figures.at_the_limit(results).axes
    assert_line(matched, "√aMSE, ±2 s.e.", MS, np.sqrt(run.amse))
    assert_line(mismatched, "√aMSE, ±2 s.e.", MS, np.sqrt(worse.amse))
    assert_line(matched_inset, "true field", MS[:2], run.omega[0, :2])
    assert_line(mismatched_inset, "true field", MS[:2], worse.omega[0, :2])
    assert matched.get_yscale() == "linear"


def test_the_cardiac_figure_enlarges_the_third_beat(run):
    whole, beat = figures.cardiac(run.assign_coords(time=[0.05, 0.055, 0.06, 0.065])).axes
    assert_line(whole, "true field", [50, 55, 60, 65], run.omega[0])
    assert_line(beat, "true field", [55, 60], run.omega[0, 1:3])


def test_the_map_of_the_limit_has_time_across_and_atoms_upwards(run):
    limit = run.quantum_limit.expand_dims({"sensor.n_atoms": [1e3, 1e6]})
    limit = limit / limit["sensor.n_atoms"]
    ax = figures.limit_map(limit.to_dataset(name="quantum_limit")).axes[0]
    mesh = ax.collections[0]
    np.testing.assert_allclose(mesh.get_array(), limit)
    np.testing.assert_allclose(mesh.get_coordinates()[0, :, 0], TIMES)
    np.testing.assert_allclose(mesh.get_coordinates()[:, 0, 1], [1e3, 1e6])
