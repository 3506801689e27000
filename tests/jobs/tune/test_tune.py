import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmag as jm
from drawn import assert_drawn
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.jobs.tune import gradients
from jaxmag.model.model import resolve

BASE = jm.preset("ou-collective").replace(
    {"run.duration": 1e-3, "run.points": 100, "run.trajectories": 64}
)
Q = ["filter.field.q"]
WRONG = BASE.replace({"filter.field.q": 1e4})


@pytest.mark.slow
@pytest.mark.parametrize("route", ["predict", "simulate"])
@pytest.mark.parametrize("q", [1e4, 1e8])
def test_q_is_recovered_and_the_rest_stays(route, q):
    tuned = jm.tune(BASE.replace({"filter.field.q": q}), route=route)
    assert tuned.experiment["filter.field.q"] == pytest.approx(1e6, rel=0.15)
    np.testing.assert_allclose(jm.predict(tuned.experiment).amse, jm.predict(BASE).amse, rtol=0.01)
    assert tuned.undetermined == ("filter.field.chi", "control.gain")
    assert "undetermined" in repr(tuned)
    assert tuned.experiment["filter.field.chi"] == tuned.experiment["control.gain"] == 1
    after, matched = (
        tuned.check.sel(stage="after").squeeze(),
        jm.predict(BASE).sel(time=slice(1e-4, None)),
    )
    assert (
        abs(after.score - (matched.amse / matched.quantum_limit).mean())
        < 3.5 * after.score_stderr + 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("chi", [1.0, 3e5])
def test_q_and_chi_are_recovered_where_chi_matters(chi):
    changes = {
        "sensor.kappa_coll": 1e-3,
        "field.chi": 3e4,
        "filter.field.q": 1e5,
        "filter.field.chi": chi,
    }
    tuned = jm.tune(BASE.replace(changes)).experiment
    assert (tuned["filter.field.q"], tuned["filter.field.chi"]) == pytest.approx(
        (1e6, 3e4), rel=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("route", ["predict", "simulate"])
def test_gain_goes_to_the_root_of_the_weight(route):
    tuned = jm.tune(BASE, ["control.gain"], spin_weight=9, control_weight=1, route=route)
    assert tuned.experiment["control.gain"] == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_monte_carlo_gradient_matches_finite_differences():
    experiment = BASE.replace(
        {"run.duration": 5e-5, "run.points": 5, "run.trajectories": 5, "run.smooth": True}
    )
    values = {"filter.field.q": 2e5, "sensor.measurement_strength": 1e-8, "sensor.kappa_coll": 1e-5}

    def family(x):
        moved = {name: value * (1 + x[i]) for i, (name, value) in enumerate(values.items())}
        return resolve(experiment.replace(moved))

    route = gradients.Sampled(family, plan_job(resolve(experiment)))
    curves, slopes = route(np.zeros(3))
    for name in ("amse", "smoothed_amse"):
        differences = [
            (route(step)[0][name] - route(-step)[0][name]) / 2e-5 for step in 1e-5 * np.eye(3)
        ]
        np.testing.assert_allclose(slopes[name], differences, rtol=1e-4)
    assert np.isfinite(route(np.array([-1.0, 0, -1]))[1].amse).all()
    np.testing.assert_allclose(curves.amse, route(np.zeros(3))[0].amse, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("aggregate", ["mean", "worst"])
def test_robust_filter_is_the_best_on_a_grid(aggregate):
    truths, candidates = [1e5, 1e6, 1e7], np.geomspace(3e5, 3e6, 41)
    tuned = jm.tune(BASE, Q, truths=[{"field.q": q} for q in truths], aggregate=aggregate)
    grid = jm.sweep(BASE, {"filter.field.q": candidates, "field.q": truths}, method="predict")
    costs = (grid.amse / grid.quantum_limit).sel(time=slice(1e-4, None)).mean("time")
    best = (costs.mean("field.q") if aggregate == "mean" else costs.max("field.q")).idxmin()
    assert tuned.experiment["filter.field.q"] == pytest.approx(float(best), rel=0.05)
    assert tuned.check.sizes["truth"] == 3
    assert_drawn(jm.plot(tuned), tuned.history.objective)


def test_bounds_hold():
    tuned = jm.tune(WRONG, Q, bounds={"filter.field.q": (None, 1e5)})
    assert tuned.experiment["filter.field.q"] == pytest.approx(1e5)
    assert tuned.history[Q[0]].max() <= 1e5


@pytest.mark.slow
def test_own_loss_and_optimiser():
    def loss(curves):
        return jnp.mean(jnp.log(curves.filter_variance / curves.amse) ** 2)

    tuned = jm.tune(WRONG, Q, loss=loss, optimizer=optax.sgd(5.0), steps=20)
    assert tuned.experiment["filter.field.q"] == pytest.approx(1e6, rel=0.02)
    assert tuned.history.sizes["iteration"] == 21


@pytest.mark.slow
@pytest.mark.parametrize("fault", [KeyboardInterrupt, None])
def test_the_best_iterate_survives_an_interrupt_or_a_nan(fault, recwarn):
    calls = []

    def loss(curves):
        calls.append(1)
        if len(calls) > 3 and fault:
            raise fault
        return curves.amse.mean() * (np.nan if len(calls) == 4 else 1)

    tuned = jm.tune(WRONG, Q, loss=loss, optimizer=optax.sgd(2.0))
    assert tuned.stopped == ("interrupted" if fault else "met a non-finite step")
    assert tuned.experiment["filter.field.q"] == tuned.history[Q[0]][2] > 2e4
    assert_drawn(jm.plot(tuned), tuned.history[Q[0]])


@pytest.mark.slow
@pytest.mark.parametrize(("route", "tolerance"), [("auto", 0.01), ("simulate", 0.15)])
def test_sampled_readout_is_tuned(route, tolerance):
    sampled = WRONG.replace({"readout.sample_period": 2e-6, "readout.latency": 3e-6})
    tuned = jm.tune(sampled, Q, route=route)
    assert tuned.history.route == route.replace("auto", "predict")
    assert tuned.experiment["filter.field.q"] == pytest.approx(1e6, rel=tolerance)


@pytest.mark.slow
def test_a_loop_that_is_not_linear_is_tuned_by_monte_carlo():
    few = BASE.replace({"sensor.n_atoms": 1e3, "sensor.n_atoms_std": 0, "run.duration": 1e-4})
    few = few.replace({"sensor.measurement_strength": 100, "field.initial_std": 3e4})
    few = few.replace({"control.gain": 1e3})
    with pytest.raises(ValueError, match="in lock"):
        jm.tune(few, Q, route="predict")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmagWarning)
        assert jm.tune(few, steps=0).history.route == "simulate"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"free": ["filter.field.qq"]},
            r"Did you mean filter.field.q\?.*can be tuned: sensor.n_atoms.*control.gain",
        ),
        ({"free": ["run.seed"]}, r"cannot be differentiated.*control.gain"),
        ({"bounds": {"control.gain": (2, 1)}}, "lower < upper"),
        ({"bounds": {"field.q": (1, 2)}}, "not among"),
        ({"window": (1, 2)}, "none of the saved times"),
        ({"truths": [{"control.gain": 1}]}, "cannot set"),
        ({"route": "fast"}, "'predict', 'simulate'"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jm.tune(BASE, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bounds", "best", "error"),
    [("sensor.kappa_loc", (1, 1e4), 1, 1.19), ("sensor.n_atoms", (1e12, 1e15), 1e15, 0.387)],
)
def test_the_objective_cannot_be_lowered_by_raising_the_limit(name, bounds, best, error):
    start = jm.preset("ou").replace({"run.duration": 2e-3, "run.trajectories": 64})
    tuned = jm.tune(start, [name], bounds={name: bounds})
    assert tuned.experiment[name] == pytest.approx(best)
    assert jm.predict(tuned.experiment).amse.sel(time=1e-3) ** 0.5 == pytest.approx(error, abs=5e-3)
    before, after = tuned.check.score.values.ravel()
    assert after < before
    assert after == pytest.approx(float(tuned.history.objective.min()), rel=0.03)


@pytest.mark.slow
def test_the_objective_is_a_true_average_under_pumping():
    cycles = {"sensor.repump_period": 2e-5, "sensor.dead_time": 1e-5, "run.points": 10}
    tuned = jm.tune(jm.preset("ou").replace(cycles | {"run.duration": 4e-4}), Q, steps=0)
    expected = 2.06**2 / 0.00447214
    assert tuned.history.objective[0] == pytest.approx(expected, rel=0.08)
    np.testing.assert_allclose(tuned.check.score, expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("window", [(0, 3e-6), (5e-4, 5e-4), (9e-4, 1.0)])
def test_both_routes_average_over_any_window(window):
    tuned = jm.tune(BASE.replace({"run.trajectories": 4096}), Q, window=window, steps=0)
    score, stderr = (float(tuned.check[name][0, 0]) for name in ("score", "score_stderr"))
    assert abs(score - tuned.history.objective[0]) < 0.01 * score + 3 * stderr
