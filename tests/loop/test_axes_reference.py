"""Variances from Riccati equations on one atom's master equation, and closed sensitivities."""

import numpy as np
import pytest
from scipy.special import j0

import jaxmag as jm
from three_axes import ALONG_THE_PUMP, HANLE, ONE_PROBE, STRONG, TRIAXIAL, TWO_PROBES

pytestmark = pytest.mark.slow
MILLISECONDS = [1, 2, 5, 10]
BOTH = [0.010276, 0.011272, 0.011993, 0.012035]
BOTH_STRONG = [0.011543, 0.011885, 0.012150, 0.012166]
VARIANCES = {
    "one probe": (ONE_PROBE, {"z": [0.009774, 0.010819, 0.011569, 0.011613]}),
    "two probes": (TWO_PROBES, {"y": BOTH, "z": BOTH}),
    "two strong probes": (TWO_PROBES.replace(STRONG), {"y": BOTH_STRONG, "z": BOTH_STRONG}),
    "along the pump": (ALONG_THE_PUMP, {"z": [0.012968, 0.015312, 0.016585, 0.016650]}),
    "hanle": (HANLE, {"z": [0.012958, 0.015062, 0.016834, 0.016946]}),
    "triaxial": (
        TRIAXIAL,
        {
            "x": [0.11348, 0.07873, 0.16847, 0.18334],
            "y": [0.05543, 0.10387, 0.12388, 0.13482],
            "z": [0.014219, 0.016612, 0.020339, 0.020103],
        },
    ),
}


@pytest.mark.parametrize("name", VARIANCES)
def test_the_variance_and_the_error_are_the_riccati_equations(name):
    experiment, table = VARIANCES[name]
    result = jm.simulate(experiment.replace({"run.points": 10, "run.trajectories": 2048}))
    assert list(result.component) == list(table)
    assert result.failed_trajectories == 0
    for axis, expected in table.items():
        at = result.sel(component=axis).isel(time=np.subtract(MILLISECONDS, 1))
        np.testing.assert_allclose(at.filter_variance, expected, rtol=0.003)
        assert np.all(abs(at.amse - expected) < 3.5 * at.amse_stderr)


def test_one_strong_probe_pays_nothing_for_its_backaction():
    result = jm.simulate(ONE_PROBE.replace(STRONG | {"run.points": 10, "run.trajectories": 2048}))
    assert result.filter_variance[-1].item() == pytest.approx(0.006930, rel=0.003)


def in_femtotesla(experiment, hertz):
    result = jm.spectrum(experiment, frequency=hertz)
    return 1e15 * result.sensitivity.sel(component="z").values


def closed_sensitivity(experiment, hertz):
    """With a field along the pump, which carries the backaction into the signal (fT/√Hz)."""
    sensor = experiment.sensor
    strength = sensor.measurement_strength
    larmor = experiment["field.x.larmor"]
    relaxation = sensor.pump_rate + sensor.depolarisation
    s = relaxation + 2j * np.pi * np.asarray(hertz)
    x = sensor.n_atoms**0.5 / 2 * sensor.pump_rate / relaxation
    across = larmor**2 / abs(s) ** 2 * (relaxation / 2 + strength * x**2)
    shot = abs(s**2 + larmor**2) ** 2 / abs(s) ** 2
    shot /= 4 * sensor.efficiency * strength * sensor.n_atoms
    return 1e15 * np.sqrt(2 * (relaxation / 2 + across + shot)) / x / sensor.gyromagnetic_ratio


def test_a_field_along_the_pump_gives_the_standard_quantum_limit():
    hertz = [0, 1000]
    np.testing.assert_allclose(in_femtotesla(ALONG_THE_PUMP, hertz), [119.2, 16.75], rtol=0.005)
    strong = ALONG_THE_PUMP.replace(STRONG)
    np.testing.assert_allclose(in_femtotesla(strong, hertz), [211.8, 34.26], rtol=0.005)
    rng = np.random.default_rng(0)
    for _ in range(6):
        n_atoms = 10 ** rng.uniform(8, 13)
        drawn = ALONG_THE_PUMP.replace(
            {
                "sensor.n_atoms": n_atoms,
                "sensor.measurement_strength": 10 ** rng.uniform(2, 5) / n_atoms,
                "sensor.efficiency": rng.uniform(0.2, 1),
                "sensor.pump_rate": 10 ** rng.uniform(2, 3.5),
                "sensor.depolarisation": 10 ** rng.uniform(1, 3.5),
                "field.x.larmor": 10 ** rng.uniform(2, 4.5),
            }
        )
        expected = closed_sensitivity(drawn, hertz)
        np.testing.assert_allclose(in_femtotesla(drawn, hertz), expected, rtol=0.01)


def test_a_slow_filter_uses_every_harmonic_of_the_modulation():
    slow = HANLE.replace({"filter.field.z.q": 1.0})
    np.testing.assert_allclose(in_femtotesla(slow, [0, 1000]), [13.18, 29.70], rtol=0.005)
    depth = 1.6
    deeper = slow.replace({"modulation.z.amplitude": depth * slow["modulation.z.frequency"]})
    x = 1e11**0.5 / 4
    density = (500 + 1000**2 / (2e4 * (1 - j0(2 * depth)))) / (x * j0(depth)) ** 2
    expected = 1e15 * np.sqrt(2 * density) / slow.sensor.gyromagnetic_ratio
    assert in_femtotesla(deeper, [0, 1000])[0] == pytest.approx(expected, rel=0.01)
