"""A real cell: its gas, its walls and its pump, as a function and as an experiment's table."""

import tomllib

import jax
import numpy as np
import pytest
from scipy import constants, integrate, optimize

import jaxmag as jm
from jaxmag.jobs.experiment.view import describe_scales
from jaxmag.jobs.tune.parameters import choose_parameters
from jaxmag.model.model import resolve
from jaxmag.model.settings.identity import identify

CELL = {"length": 3e-3, "gas": {"N2": 1.0}, "beam_area": 9e-6}
PROBE = {"power": 1e-3, "detuning": 2e11}
TABLE = {"isotope": "Rb-87", "temperature": 400.0, "pump_power": 1e-3} | CELL | PROBE
EXPERIMENT = jm.preset("serf").replace({"vapour": TABLE})


def settings(isotope="Rb-87", temperature=423.15, **changes):
    found = jm.vapour(isotope, temperature, **CELL | PROBE | changes)
    return {name.removeprefix("sensor."): value for name, value in found.items()}


def test_the_example_cell_has_the_reference_rates():
    cell = settings(shape="cube")
    bare = settings(gas=None)
    assert cell["n_atoms"] / 0.3**3 == pytest.approx(1.01e14, rel=0.005)
    assert cell["depolarisation"] == pytest.approx(47.5, rel=0.002)
    assert bare["kappa_loc"] == pytest.approx(73.3, rel=0.002)
    assert cell["kappa_loc"] - bare["kappa_loc"] == pytest.approx(174.7, rel=0.002)
    assert "depolarisation" not in bare


@pytest.mark.parametrize("radius", [1.5e-3, 1.2e-3])
def test_a_sphere_has_its_own_mode_and_holds_what_the_beam_cuts_from_it(radius):
    sphere = settings(shape="sphere", beam_area=np.pi * radius**2)
    cube = settings()
    volume = integrate.quad(lambda r: 4 * np.pi * r * np.sqrt(1.5e-3**2 - r**2), 0, radius)[0]
    assert sphere["depolarisation"] / cube["depolarisation"] == pytest.approx(4 / 3, rel=1e-3)
    assert sphere["n_atoms"] / cube["n_atoms"] == pytest.approx(volume / 27e-9, rel=1e-4)


def test_gases_add_their_destruction_and_their_hindrance():
    nitrogen, helium = (settings(gas=gas) for gas in ({"N2": 0.5}, {"He": 2.0}))
    both = settings(gas={"N2": 0.5, "He": 2.0, "Ne": 0})
    own = settings(gas=None)["kappa_loc"]
    assert both["kappa_loc"] == pytest.approx(nitrogen["kappa_loc"] + helium["kappa_loc"] - own)
    hindrance = 1 / nitrogen["depolarisation"] + 1 / helium["depolarisation"]
    assert 1 / both["depolarisation"] == pytest.approx(hindrance, rel=1e-3)


@pytest.mark.parametrize(
    ("amount", "unit", "filled_at"), [(760, "Torr", 273.15), (2 * 1013.25, "mbar", 546.3)]
)
def test_a_pressure_counts_at_the_filling_temperature(amount, unit, filled_at):
    filled = settings(gas={"N2": amount}, gas_unit=unit, fill_temperature=filled_at)
    assert filled == pytest.approx(settings())


def along_the_cell(cell, power, detuning):
    """R at each depth, by integrating the absorption with the local polarisation."""
    half_width = 8.9e9
    area_under_line = np.pi * constants.value("classical electron radius") * constants.c * 0.342
    sigma = area_under_line * half_width / np.pi / (half_width**2 + detuning**2)
    entering = sigma * power / (constants.h * constants.c / 794.98e-9) / 9e-6
    loss = cell["kappa_loc"] + cell["scattering"] * cell["measurement_strength"]

    def change(x, rate):
        rate = np.maximum(rate, 1e-200)  # the solver may overshoot where nothing is left

        def balance(p):
            slowing = (6 + 2 * p * p) / (1 + p * p)
            return rate[0] * (1 - p) - p * (loss + slowing * cell["depolarisation"])

        return -cell["n_atoms"] / 9e-6 * sigma * rate * (1 - optimize.brentq(balance, 0, 1))

    path = integrate.solve_ivp(change, (0, 1), [entering], rtol=1e-9, dense_output=True)
    return path.sol(np.linspace(0, 1, 2001))[0]


@pytest.mark.filterwarnings("ignore:The cell is optically thick")
@pytest.mark.parametrize("temperature", [300, 380, 423.15, 450])
@pytest.mark.parametrize(("power", "detuning"), [(1e-6, 0), (3e-4, 0), (1e-2, 0), (1e-3, -3e10)])
def test_the_pump_is_absorbed_along_the_cell(temperature, power, detuning):
    cell = settings(
        temperature=temperature, pump_power=power, pump_detuning=detuning, detuning=3.5e11
    )
    rates = along_the_cell(cell, power, detuning)
    is_thin = rates[-1] > rates[0] / 2
    mean = integrate.trapezoid(rates, dx=1 / 2000)
    assert cell["pump_rate"] == pytest.approx(mean, rel=0.002 if is_thin else 0.05)
    assert 4 * cell["light_shift"] == pytest.approx(cell["pump_rate"] * detuning / 8.9e9)


def test_a_thin_cell_read_by_absorption_has_the_strength_of_its_photons():
    beam = {"power": None, "detuning": None, "pump_power": 1e-4, "readout": "absorption"}
    cell = settings(temperature=320, **beam)
    flux = 1e-4 / (constants.h * constants.c / 794.98e-9)
    assert cell["measurement_strength"] == pytest.approx(cell["pump_rate"] ** 2 / flux, rel=1e-3)
    assert (cell["probes"], cell["scattering"]) == ("x", 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"temperature": 150}, "If that is in Celsius, give 423.15"),
        ({"fill_temperature": 20}, "If that is in Celsius, give 293.15"),
        ({"gas": {"N2": 600}}, 'comes to 600 amagat.*set `gas_unit` to "Torr"'),
        ({"gas": {"N2": -1}}, "N2 = -1 is not allowed"),
        ({"gas": {"Ar": 1}}, "gas = 'Ar' is not allowed: it must be one of 'N2', 'He', 'Ne'"),
        ({"gas": 1.0}, "it must be like"),
        ({"length": 4}, "must be in metres"),
        ({"shape": "cylinder"}, "one of 'cube', 'sphere'"),
        ({"isotope": None}, "isotope = None is not allowed"),
        ({"isotope": "Cs-133", "gas": {"Ne": 1}}, "spin destruction of Cs in Ne is not known"),
        ({"isotope": "K-39", "gas": {"Ne": 1}}, "diffusion of K in Ne is not known"),
        ({"gas": {"Ne": 1}, "pump_power": 1e-3}, "`linewidth`, since its broadening by Ne"),
        ({"gas": None, "pump_power": 1e-3}, "`linewidth`, since the cell has no `gas`"),
        ({"pump_detuning": 1e9}, "need a `pump_power`"),
        ({"readout": "absorption", "pump_power": 1e-3}, "has one beam"),
        ({"detuning": None}, "needs both `power` and `detuning`"),
    ],
)
def test_an_impossible_cell_is_refused_with_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        settings(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pump_power": 1e-4}, "optically thick: it absorbs 100 % of the pump"),
        ({"pump_power": 3e-3, "pump_area": 1e-6}, "narrower than the probe"),
        ({"gas": {"N2": 1e-4}}, "too little gas"),
        ({"gas": None, "shape": "sphere"}, "too little gas"),
        ({"beam_area": 18e-6}, "wider than the cell, so only 50 % of its power"),
        ({"beam_area": 1e-7, "power": 1e-6}, "diffuse out of the beam"),
        ({"isotope": "Rb"}, "Rb-85 alone.*15 % too slow.*only 72 %"),
        ({"isotope": "K-39", "detuning": 8e10}, "broadening of K in N2 is not confirmed"),
        ({"gas": {"Ne": 1}}, "scattering is left out"),
        ({"gas": {"N2": 0.1}, "pump_power": 1e-2}, "narrower than the hyperfine splitting"),
    ],
)
def test_a_cell_outside_the_model_is_warned_of(changes, message):
    with pytest.warns(jm.JaxmagWarning, match=message):
        settings(**changes)


@pytest.mark.filterwarnings("ignore:There is too little gas")
def test_without_gas_the_atoms_hit_the_walls_as_an_ideal_gas_does():
    speed = np.sqrt(8 * constants.k * 423.15 / (np.pi * 86.909 * constants.u))
    on_six_faces = speed / 4 * 6 * 3e-3**2 / 3e-3**3
    assert settings(gas=None, shape="cube")["depolarisation"] == pytest.approx(on_six_faces, 1e-4)


def test_the_table_gives_what_the_function_gives_and_follows_each_change():
    for kelvin in (400.0, 380.0):
        experiment = EXPERIMENT.replace({"vapour.temperature": kelvin})
        for name, value in settings(temperature=kelvin, pump_power=1e-3).items():
            assert experiment[f"sensor.{name}"] == value
    assert experiment["filter.sensor.kappa_loc"] == experiment["sensor.kappa_loc"]
    assert jm.preset("ou").replace({"vapour": TABLE})["sensor.kind"] == "alkali"


def test_a_setting_of_the_sensor_follows_the_cell_unless_it_is_set():
    pinned = EXPERIMENT.replace({"sensor.pump_rate": 700}).replace({"vapour.temperature": 380})
    free = EXPERIMENT.replace({"vapour.temperature": 380})
    assert pinned["sensor.pump_rate"] == 700
    assert pinned["sensor.n_atoms"] == free["sensor.n_atoms"]
    assert identify(pinned.replace({"sensor.pump_rate": None})) == identify(free)
    assert free.replace({"vapour.pump_power": None})["sensor.pump_rate"] == 0
    unread = free.replace({"vapour.power": None, "vapour.detuning": None})
    assert unread["sensor.measurement_strength"] == free["sensor.measurement_strength"]


def test_what_is_set_in_place_of_the_cells_acts_on_the_rest():
    detuned = EXPERIMENT.replace({"vapour.pump_detuning": 8.9e9})
    lossy = detuned.replace({"vapour.relaxation": 3000})
    measured = detuned.replace({"sensor.kappa_loc": lossy["sensor.kappa_loc"]})
    assert measured["sensor.pump_rate"] == pytest.approx(lossy["sensor.pump_rate"])
    assert measured["sensor.pump_rate"] < 0.95 * detuned["sensor.pump_rate"]
    assert detuned.replace({"sensor.pump_rate": 800})["sensor.light_shift"] == pytest.approx(200)
    assert detuned.replace({"sensor.n_atoms": 1e9})["sensor.n_atoms_std"] == 1e7


@pytest.mark.filterwarnings("ignore:The pump is narrower", "ignore:The cell is optically thick")
@pytest.mark.parametrize("area", [1e-7, 9e-6])
def test_the_atoms_absorb_no_more_photons_than_the_pump_has(area):
    cell = settings(pump_power=3e-5, pump_area=area)
    loss = cell["kappa_loc"] + 4 * cell["depolarisation"]
    absorbed = cell["n_atoms"] * cell["pump_rate"] * loss / (cell["pump_rate"] + loss)
    assert absorbed < 1.3 * 3e-5 / (constants.h * constants.c / 794.98e-9)  # as the cell is thick


def test_without_the_table_the_sensor_keeps_its_values():
    alone = EXPERIMENT.replace({"vapour.isotope": None})
    assert alone["sensor.kappa_loc"] == EXPERIMENT["sensor.kappa_loc"]
    assert alone["vapour.temperature"] is None
    assert "vapour" not in tomllib.loads(alone.to_toml())


def test_a_saved_experiment_still_follows_its_cell(tmp_path):
    pinned = EXPERIMENT.replace({"sensor.n_atoms_std": 0})
    (tmp_path / "cell.toml").write_text(pinned.to_toml(), "utf-8")
    loaded = jm.load_experiment(tmp_path / "cell.toml")
    change = {"vapour.gas.N2": 2}
    assert loaded.replace(change).to_toml() == pinned.replace(change).to_toml()
    assert loaded.replace(change)["sensor.kappa_loc"] > loaded["sensor.kappa_loc"] + 150


@pytest.mark.parametrize(
    ("start", "changes", "message"),
    [
        (jm.preset("serf"), {"vapour.temperature": 400}, "needs vapour.isotope"),
        (jm.preset("serf"), {"vapour.isotope": "Rb-87"}, "needs its `temperature`"),
        (EXPERIMENT, {"sensor.kind": "alignment"}, 'needs sensor.kind = "alkali"'),
        (EXPERIMENT, {"sensor.isotope": "K-39"}, "it follows from vapour.isotope"),
        (EXPERIMENT, {"sensor.nuclear_spin": 2.5}, "it follows from vapour.isotope, and is 1.5"),
        (jm.preset("zero-field"), {"sensor.probes": "y"}, "it follows from vapour.readout"),
        (EXPERIMENT, {"vapour.gas.n2": 1}, "Did you mean vapour.gas.N2"),
        (EXPERIMENT, {"vapour.beam_area": 1e-30}, "The cell's sensor.n_atoms"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(start, changes, message):
    with pytest.raises(ValueError, match=message):
        start.replace(changes)


def test_jobs_warn_of_the_cell_at_each_point():
    over = {"vapour.temperature": [400, 450]}
    with pytest.warns(jm.JaxmagWarning, match="temperature = 450: The cell is optically thick"):
        curve = jm.sweep(
            EXPERIMENT.replace({"field.larmor": 0, "vapour.detuning": 3.5e11}),
            over,
            method="steady_state",
        )
    described = describe_scales(EXPERIMENT.replace({"vapour.detuning": 3.5e11, "field.q": 0}))
    assert curve.polarisation[0, 0] == pytest.approx(
        float(described["polarisation at zero field"]), abs=2e-3
    )


def test_a_pasted_sensor_that_hides_the_cell_is_warned_of():
    pasted = {"n_atoms": 1e11, "n_atoms_std": 0, "kappa_loc": 5e2, "spin_exchange": 3e5}
    with pytest.warns(jm.JaxmagWarning, match="do not follow the table"):
        jm.steady_state(EXPERIMENT.replace({"sensor": pasted, "field.larmor": 0}))


def test_the_summary_shares_the_linewidth_among_its_causes():
    lines = describe_scales(EXPERIMENT.replace({"vapour.temperature": 423.15, "field.q": 0}))
    causes = {name: text.split() for name, text in lines.items() if name.startswith("relaxation")}
    assert float(causes["relaxation by the walls"][0]) == pytest.approx(47.5, rel=0.002)
    assert float(causes["relaxation by N2"][0]) == pytest.approx(174.7, rel=0.002)
    assert float(causes["relaxation by the vapour itself"][0]) == pytest.approx(73.3, rel=0.002)
    assert sum(float(words[2]) for words in causes.values()) == pytest.approx(100, abs=1)


@pytest.mark.parametrize("name", ["temperature", "gas.N2", "length", "pump_power", "power"])
def test_the_sensor_has_a_gradient_in_the_cell(name):
    name = f"vapour.{name}"
    start = EXPERIMENT.replace({"vapour.beam_area": 5e-6, "vapour.shape": "sphere"})

    def numbers(factor):
        sensor = resolve(start.replace({name: factor * start[name]})).truth.sensor
        return sensor.pump_rate * sensor.n_atoms * sensor.depolarisation * sensor.scattering

    slope = (numbers(1 + 1e-5) - numbers(1 - 1e-5)) / 2e-5
    assert jax.grad(numbers)(1.0) == pytest.approx(slope, rel=1e-5)


def test_a_design_moves_the_cells_powers_by_default():
    names = [parameter.name for parameter in choose_parameters(EXPERIMENT, None, {}, design=True)]
    assert names == ["vapour.power", "vapour.pump_power"]


def test_an_isotope_brings_its_spin_and_its_ratio():
    caesium = jm.preset("serf").replace({"sensor.isotope": "Cs-133"})
    assert caesium["sensor.nuclear_spin"] == 3.5
    assert caesium["sensor.gyromagnetic_ratio"] == pytest.approx(2 * np.pi * 3.4986e9, rel=1e-5)
    assert caesium.replace({"sensor.nuclear_spin": 1.5})["sensor.nuclear_spin"] == 1.5


@pytest.mark.slow
def test_the_zero_field_preset_has_the_published_range_and_turn_of_its_axis():
    preset = jm.preset("zero-field")
    nanotesla = 1e-9 * preset["sensor.gyromagnetic_ratio"]

    def signal(x, y, z):
        stray = {"x": {"kind": "constant", "larmor": x * nanotesla}, "z.larmor": z * nanotesla}
        stray["y"] = {"kind": "constant", "larmor": y * nanotesla}
        return float(jm.steady_state(preset.replace({"field": stray})).quadrature[0, 0])

    assert 0.99 < signal(0, 0, 1) / (100 * signal(0, 0, 0.01)) < 1
    turn = np.degrees(np.arctan(signal(1, 0.01, 0) / signal(1, 0, 0.01)))
    assert turn == pytest.approx(3, abs=0.5)
