"""Flicker noise, and sums of fields."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal
from scipy.integrate import solve_ivp

import jaxmag as jm
from jaxmag.core.numerics import algebra
from jaxmag.loop.closed_loop import close_loop
from jaxmag.model.estimators import smoother
from jaxmag.model.fields.base import noise_densities
from jaxmag.model.fields.flicker import Flicker
from jaxmag.model.fields.hooks import advance_field
from jaxmag.model.model import resolve
from jaxmag.model.settings.identity import identify
from jaxmag.model.settings.paths import dotted_names
from models import Resonance

PUMPED = jm.preset("pumped").replace(
    {"run.duration": 0.01, "run.points": 10, "run.trajectories": 256}
)
TERMS = {
    "kind": "sum",
    "slow": {"kind": "ou", "q": 10.0, "chi": 5.0, "initial_std": 1.0},
    "tone": {"kind": "oscillator", "frequency": 3e3, "q": 400.0, "chi": 50.0, "initial_std": 2.0},
}
SUM = PUMPED.replace({"field": TERMS})


@pytest.mark.slow
def test_flicker_follows_its_density_over_its_band():
    rng = np.random.default_rng(0)
    for exponent in (0.1, 1.0, 2.0, *rng.uniform(0.1, 2, 12)):
        low, decades = 10 ** rng.uniform(-2, 3), rng.uniform(0.3, 7)
        settings = {"density": 3.0, "exponent": exponent, "low": low, "high": low * 10**decades}
        field = Flicker(**settings, poles=int(np.ceil(decades + 2.21)))
        field.check_settings()
        rates, omega = (
            -np.array(field.drift((1.0,) * field.poles, 0)),
            low * np.logspace(0, decades, 99),
        )
        density = np.sum(np.array(field.noise()) / (rates**2 + omega[:, None] ** 2), axis=1)
        np.testing.assert_allclose(density, 3 * (omega / (2 * np.pi)) ** -exponent, 0.1)


def test_generated_flicker_follows_its_density_over_four_decades():
    settings = {"kind": "flicker", "density": 1e-3, "low": 2 * np.pi, "high": 2e4 * np.pi}
    field, span, paths = (
        close_loop(resolve(PUMPED.replace({"field": settings})), None).field,
        2.0**-17,
        24,
    )
    spreads = np.sqrt(np.array(noise_densities(field)) * span)[:, None]

    def advance(state, key):
        noise = spreads * jax.random.normal(key, (len(spreads), paths), "float32")
        end, angles = advance_field(field, state, 0.0, span, tuple(noise))
        return end, angles["z"]

    start = np.array(field.initial()[1])[:, None] * np.random.default_rng(0).normal(size=(7, paths))
    angles = jax.lax.scan(advance, tuple(start), jax.random.split(jax.random.key(0), 2**18))[1]
    hertz, density = signal.periodogram(
        np.asarray(angles).T / span, 1 / span, "hann", detrend=False
    )
    for low in 10 ** np.arange(0, 4, 0.5):
        ratio = (density * hertz / 2e-3)[:, (hertz >= low) & (hertz < 10**0.5 * low)]
        assert abs(ratio.mean() - 1) < max(0.1, 0.03 + 3 * (2 / ratio.size) ** 0.5)


def solve_riccati(times):
    """The covariance of (Y, slow, tone, the tone's quadrature)."""
    a = linalg.block_diag(-1e3, -5, [[-50, 3e3], [-3e3, -50]])

    def change(t, p):
        p, a[0, 1:3] = p.reshape(4, 4), 1e11**0.5 / 4 * (1 + np.exp(-1e3 * t))
        return (a @ p + p @ a.T + np.diag([500, 10, 400, 400]) - 4e4 * np.outer(p[0], p[0])).ravel()

    start = np.diag([0.25, 1, 4, 4]).ravel()
    return solve_ivp(
        change, (0, times[-1]), start, "Radau", times, rtol=1e-7, atol=1e-10
    ).y.reshape(4, 4, -1)


@pytest.mark.slow
@pytest.mark.parametrize(("names", "rows"), [(None, [1, 2]), (["tone"], [2])])
def test_the_error_is_taken_against_the_terms_that_are_signal(names, rows):
    result = jm.simulate(SUM.replace({"field.signal": names, "run.smooth": bool(names)}))
    expected = solve_riccati(result.time.values)[np.ix_(rows, rows)].sum(axis=(0, 1))
    np.testing.assert_allclose(result.filter_variance, expected, 0.01)
    assert abs(result.late_amse - result.late_filter_variance) < 4 * result.late_amse_stderr
    if names:
        ratio = (result.smoothed_amse / result.smoothed_variance).mean()
        assert abs(ratio - 1) < 4 * (2 / 256 / 3) ** 0.5
    whole = result.get("omega_total", result.omega)
    assert ("omega_total" in result) == bool(names)
    assert abs(result.control + whole).max() < 1.5  # the coil cancels all of the field


@pytest.mark.slow
def test_a_recording_and_an_own_model_as_terms():
    t = np.linspace(0, 0.01, 201)
    wave = {"kind": "waveform", "times": t, "values": 5 * np.sin(900 * t), "unit": "rad/s"}
    own = Resonance(3e3, 50.0, 4.0)
    changes = {"field": {"kind": "sum", "wave": wave, "ring": own, "signal": "wave"}}
    result = jm.simulate(
        PUMPED.replace(changes | {"filter.field.wave.q": 1e3, "run.trajectories": 128})
    )
    np.testing.assert_allclose(result.omega[0], 5 * np.sin(900 * result.time), atol=1e-4)
    assert 0.02 < (result.omega_total - result.omega).std() < 0.4
    assert result.late_amse < 0.3
    again = jm.load_experiment(result)
    assert again["field.ring.damping"] == 50
    assert again["filter.field.wave.kind"] == "ou"


def test_terms_and_beliefs_by_name(tmp_path):
    changed = SUM.replace(
        {"field.slow.q": 20, "field.signal": ["tone"], "field.drift.kind": "flicker"}
        | {
            "filter.field.tone.q": 7,
            "filter.field.drift.kind": "none",
            "filter.field.extra.kind": "ou",
        }
    )
    expected = {"filter.field.slow.q": 20, "filter.field.tone.q": 7, "field.tone.q": 400}
    expected |= {"filter.field.signal": "tone", "filter.field.extra.q": 1e6, "field.drift.poles": 7}
    assert {name: changed[name] for name in expected} == expected
    assert "field.extra.q" not in changed
    assert "filter.field.drift.low" not in changed
    (tmp_path / "sum.toml").write_text(changed.to_toml(), "utf-8")
    again = jm.load_experiment(tmp_path / "sum.toml")
    assert dotted_names(again) == dotted_names(changed)
    assert identify(again) == identify(changed)
    assert identify(changed.replace({"field.tone.q": 1})) != identify(changed)
    assert "filter.field.slow.q" not in SUM.replace({"field.slow.kind": None})
    assert SUM.replace({"field.kind": "ou"})["filter.field.q"] == 1e6
    assert PUMPED.replace({"filter.field": SUM.field})["filter.field.tone.frequency"] == 3e3
    assert PUMPED.replace({"field": SUM.field})["filter.field.tone.chi"] == 50


def test_a_terms_recording_is_found_beside_its_file(tmp_path):
    (tmp_path / "beat.csv").write_text("t (s),B (pT)\n0,0\n0.5,1\n1,0\n", "utf-8")
    text = '[field]\nkind = "sum"\n[field.beat]\nkind = "waveform"\npath = "beat.csv"\n'
    (tmp_path / "sum.toml").write_text(text, "utf-8")
    assert list(jm.load_experiment(tmp_path / "sum.toml")["field.beat.values"]) == [0, 1, 0]


@pytest.mark.parametrize(
    ("start", "changes", "message"),
    [
        (PUMPED, {"field.kind": "sum"}, "needs terms"),
        (PUMPED, {"field.hum.kind": "ou"}, 'needs field.kind = "sum"'),
        (PUMPED, {"field.kind": "none"}, "field.kind = 'none' is not allowed"),
        (SUM, {"field.signal": "tones"}, "names 'tones'.*Did you mean tone"),
        (SUM, {"field.signal": []}, "field.signal"),
        (SUM, {"field.tome.q": 1}, "Did you mean field.tone"),
        (SUM, {"field.tone.larmor": 1}, "belongs to the whole sum"),
        (SUM, {"field.tone.kind": "sum"}, "field.tone.kind"),
        (SUM, {"field.signal.kind": "ou"}, "cannot be called 'signal'"),
        (SUM, {"field.a]b.kind": "ou"}, "cannot be called"),
        (SUM, {"field.beat": jm.preset("mcg").field}, "its own white_noise"),
        (SUM, {"field.signal": "tone", "filter.field.tone.kind": "none"}, "filter.field.signal"),
        (PUMPED, {"field": {"kind": "flicker", "low": 1e5}}, "low < high"),
        (PUMPED, {"field": {"kind": "flicker", "low": 1e-3}}, "poles = 10 or more"),
        (PUMPED, {"field": {"kind": "flicker", "exponent": 3}}, "field.exponent"),
    ],
)
def test_bad_sums_are_named(start, changes, message):
    with pytest.raises(ValueError, match=message):
        start.replace(changes)


def test_the_smoother_in_arrays_is_the_one_in_scalars(monkeypatch):
    def times(matrix):
        return lambda vector: tuple(algebra.dot(row, vector) for row in matrix)

    def smooth():
        rng, increments = np.random.default_rng(0), []
        for _ in range(3):
            increment = smoother.blank(3, 0.0).move(times(rng.normal(size=(3, 3))))
            increment = increment.read(*map(tuple, rng.normal(size=(2, 3))), 0.7, rng.normal())
            increments.append(smoother.SmootherInput(increment, tuple(rng.normal(size=3))))
        return smoother.backward_pass(jax.tree.map(lambda *rows: np.stack(rows), *increments))[1:]

    expected = smooth()
    monkeypatch.setattr(algebra, "MOST_WRITTEN_OUT", 0)
    np.testing.assert_allclose(smooth(), expected, 1e-12)
