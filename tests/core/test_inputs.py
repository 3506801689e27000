"""Masked arrays, and arguments of the wrong type."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm

GAPS = np.arange(20) % 7 == 3
SAMPLED = {"readout.sample_period": 1e-6, "readout.gain": 1.0, "readout.offset": 0.0}
WAVE = {"field.kind": "waveform", "field.unit": "rad/s"}


def masked(values):
    return np.ma.masked_array(np.where(GAPS, 9999, values), GAPS)


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.astype(int), list])
def test_masked_samples_are_missing(short, form):
    values, control, times = np.arange(20.0), np.zeros(20), np.arange(1, 21) * 1e-6
    given, gapped = form(masked(values)), np.where(GAPS, np.nan, values)
    sampled = short.replace(SAMPLED)
    fed = jm.Tracker(sampled).feed(given, control)
    xr.testing.assert_identical(fed, jm.Tracker(sampled).feed(gapped, control))
    np.testing.assert_array_equal(fed.innovation.isnull(), GAPS)
    wave = short.replace(WAVE | {"field.values": given, "field.times": times})
    np.testing.assert_array_equal(wave["field.values"], gapped)


@pytest.mark.filterwarnings("ignore:The innovations")
def test_track_counts_masked_samples_as_missing(short):
    record = xr.DataArray(masked(np.arange(20.0)), {"time": np.arange(1, 21) * 1e-6})
    assert jm.track(record, short.replace(SAMPLED), control=np.zeros(20)).missing_samples == 3


def test_what_cannot_be_missing_cannot_be_masked(short):
    sampled, times, ones = short.replace(SAMPLED), np.arange(1, 21) * 1e-6, np.ones(20)
    calls = [
        lambda: jm.Tracker(sampled).feed(ones, masked(ones)),
        lambda: jm.track(xr.DataArray(ones, {"time": times}), sampled, control=masked(ones)),
        lambda: jm.track(xr.DataArray(ones, {"time": masked(times)}), sampled),
        lambda: short.replace(WAVE | {"field.values": ones, "field.times": masked(times)}),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="missing at sample 4"):
            call()
    with pytest.raises(ValueError, match="field.q is masked"):
        short.replace({"field.q": np.ma.masked})
    with pytest.raises(ValueError, match="none missing"):
        jm.quantum_limit(short, masked(times))
    with pytest.raises(ValueError, match="field.q = nan"):
        jm.sweep(short, {"field.q": np.ma.masked_array([1e5, 1e6], [False, True])})


def test_an_experiment_knows_its_names(short):
    assert "field.q" in short
    assert "control.kind" in short
    assert "filter.sensor.n_atoms" in short
    assert "field.qq" not in short
    assert "field.path" not in short
    assert 0 not in short


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: jm.rollout(e, 0), "jax.random.key"),
        (lambda e: jm.init(e, np.zeros(2)), "jax.random.key"),
        (lambda e: jm.rollout(e, jax.random.split(jax.random.key(0))), "jax.vmap"),
        (lambda e: jm.rollout("ou", jax.random.key(0)), "Expected an Experiment"),
        (lambda e: jm.init(None, jax.random.key(0)), "Expected an Experiment"),
        (lambda e: jm.time_grid("ou"), "Expected an Experiment"),
        (lambda e: jm.quantum_limit({}, 1.0), "Expected an Experiment"),
        (lambda e: jm.quantum_limit(e, "late"), "times"),
        (lambda e: jm.quantum_limit(e, 1.0, initial_std="wide"), "initial_std"),
        (lambda e: jm.step(e, jax.random.key(0), 1e-7), "init or step"),
        (lambda e: jm.Experiment("ou"), "preset"),
        (lambda e: e[0], "dotted name"),
        (lambda e: e.replace({"run.seed": jax.random.key(0)}), "whole number"),
        (lambda e: jm.simulate(e, checkpoint=True), "must be a path"),
        (lambda e: jm.simulate(e, progress="no"), "True or False"),
        (lambda e: jm.simulate(e, client="tcp://127.0.0.1:1"), "distributed.Client"),
        (lambda e: jm.sweep(e, {"field.q": np.array(1.0)}), "a list"),
        (lambda e: jm.tune(e, bounds=[1, 2]), "must map dotted names"),
        (lambda e: jm.tune(e, 3), "must list dotted names"),
        (lambda e: jm.tune(e, truths=3), "list of changes"),
        (lambda e: jm.tune(e, loss="amse"), "function of the curves"),
        (lambda e: jm.tune(e, optimizer={}), "Optax"),
        (lambda e: jm.track(None, e, fit="no"), "True or False"),
        (lambda e: jm.Tracker(e.replace(SAMPLED)).feed([[1], [1, 2]], [0, 0]), "one row"),
        (lambda e: jm.save_result(e, "result.nc"), "xarray.Dataset"),
        (lambda e: jm.save_result(xr.Dataset(), None), "must be a path"),
        (lambda e: jm.load_result(3), "must be a path"),
    ],
)
def test_wrong_types_are_explained(short, call, message):
    with pytest.raises(ValueError, match=message):
        call(short)
