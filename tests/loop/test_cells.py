"""Several cells against closed forms and Riccati equations."""

import numpy as np
import pytest

import jaxmag as jm
from arrays import GAMMA, OU, PAIR, steady_variances

pytestmark = pytest.mark.slow
HERTZ = np.array([1.0, 100.0, 1000.0])
UNEQUAL = {
    "cells.a.sensor.n_atoms": 3e11,
    "cells.a.sensor.efficiency": 0.6,
    "cells.b.x": 0.05,
    "cells.b.sensor.kappa_loc": 2000.0,
    "cells.b.sensor.measurement_strength": 1e-6,
}


def one_cell(hertz):
    """The sensitivity of `pumped` (T/√Hz)."""
    density = 500 + (1000**2 + (2 * np.pi * hertz) ** 2) / 4e4
    return np.sqrt(2 * density) / (1e11**0.5 / 4) / GAMMA


def test_like_cells_have_the_closed_forms():
    result = jm.spectrum(PAIR, frequency=HERTZ)
    found = result.sensitivity
    assert found.sel(component="z").values == pytest.approx(one_cell(HERTZ) / 2**0.5, 0.003, 0)
    gradient = found.sel(component="dz_dx")
    assert gradient.values == pytest.approx(one_cell(HERTZ) * 2**0.5 / 0.04, 0.003, 0)
    assert gradient.unit == "T/m/√Hz"
    assert result.rejection.sel(component="dz_dx").min() > 1e9


def test_each_cells_coil_has_noise_of_its_own():
    result = jm.spectrum(PAIR.replace({"coil.noise": 1e-8}), frequency=HERTZ)
    lone = (2 * 1e-8) ** 0.5 / GAMMA
    expected = np.array([2**0.5 / 0.04, 2**-0.5]) * lone
    assert result.budget.sel(source="coil").values == pytest.approx(
        np.tile(expected, (3, 1)), 0.003, 0
    )


def test_a_difference_that_the_filter_misses_lets_the_uniform_field_in():
    """A cell's place does not matter to a uniform field, but its gain does in open loop."""
    still = {"control.kind": "none", "cells.b.sensor.n_atoms": 1.01e11}
    aware = jm.spectrum(PAIR.replace(still), frequency=[0.1])
    unaware = jm.spectrum(PAIR.replace(still | {"filter.sensor.n_atoms": 1e11}), frequency=[0.1])
    assert unaware.rejection.sel(component="dz_dx").item() == pytest.approx(1.005 / 0.01, 0.003)
    assert aware.rejection.sel(component="dz_dx").item() > 1e5


@pytest.mark.parametrize(
    "changes",
    [UNEQUAL, UNEQUAL | {"cells.c.x": -0.1, "cells.c.sensor.gyromagnetic_ratio": GAMMA / 2}],
    ids=["two", "three, of two species"],
)
def test_unequal_cells_have_the_riccati_variances(changes):
    experiment = PAIR.replace(changes)
    result = jm.simulate(experiment)
    expected = steady_variances(experiment)
    assert result.filter_variance[-1].values == pytest.approx(expected, 0.005)
    assert np.all(abs(result.late_amse - result.late_filter_variance) < 4 * result.late_amse_stderr)
    assert result.control.coil.values.tolist() == [f"{name}.z" for name in experiment.cells.names]


def test_each_coil_cancels_the_field_in_its_own_cell():
    static = {"field.z.larmor": 3e5, "field.dz_dx.larmor": 1e6}
    result = jm.simulate(PAIR.replace(UNEQUAL | static)).isel(time=slice(5, None))
    assert result.failed_trajectories == 0
    for coil, x in (("a.z", -0.02), ("b.z", 0.05)):
        local = result.omega.sel(component="z") + x * result.omega.sel(component="dz_dx")
        left = result.control.sel(coil=coil) + local
        assert left.std() < 0.1 * local.std()


def test_one_cell_at_the_origin_is_no_cells_at_all(short):
    lone = short.replace({"cells.only.x": 0.0})
    assert np.array_equal(jm.simulate(lone).amse, jm.simulate(short).amse)
    assert np.array_equal(jm.predict(lone).amse, jm.predict(short).amse)
    assert np.array_equal(jm.simulate(lone).quantum_limit, jm.simulate(short).quantum_limit)


def test_a_lone_cell_has_its_own_settings(short):
    lone = short.replace({"cells.only.sensor.kappa_loc": 1e4})
    same = short.replace({"sensor.kappa_loc": 1e4})
    assert np.array_equal(jm.simulate(lone).amse, jm.simulate(same).amse)


def test_each_cell_settles_in_its_own_field():
    static = {"field.z.larmor": 500.0, "field.dz_dx.larmor": 1e4, "field.rotation_z": OU}
    experiment = PAIR.replace(static | {"field.rotation_z.larmor": 100.0})
    experiment = experiment.replace({"cells.b.sensor.gyromagnetic_ratio": GAMMA / 2})
    b = np.array([300.0 - 100, 700.0 / 2 - 100]) / 1000  # a rotation does not scale with γ
    found = jm.steady_state(experiment).polarisation.sel(axis="y")
    assert found.values == pytest.approx(0.5 * b / (1 + b * b), 1e-4)
    assert found.cell.values.tolist() == ["a", "b"]
