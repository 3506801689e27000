"""Each conversion from the laboratory, derived again from constants and by another road."""

import numpy as np
import pytest
from scipy import constants, integrate, stats

import jaxmag as jm
from jaxmag.model.fields.waveform import Waveform, unit_factor
from jaxmag.model.sensors.cells.species import gyromagnetic_ratio_of
from jaxmag.model.sensors.hooks import running_sensor

C, HBAR, EPSILON = constants.c, constants.hbar, constants.epsilon_0
BOHR = constants.value("Bohr magneton")
# I, g_J, g_I (in Bohr magnetons), the mass (u), and the D₁ line's wavelength (m) and lifetime (s).
ATOMS = {
    "K-39": (1.5, 2.00229421, -0.00014193, 38.96371, 770.108e-9, 26.72e-9),
    "Rb-85": (2.5, 2.00233113, -0.00029364, 84.91179, 794.979e-9, 27.68e-9),
    "Rb-87": (1.5, 2.00233113, -0.00099514, 86.90918, 794.979e-9, 27.68e-9),
    "Cs-133": (3.5, 2.00254032, -0.00039885, 132.90545, 894.593e-9, 34.89e-9),
}
pytestmark = pytest.mark.filterwarnings("ignore:The hyperfine splitting")  # as the derivations do
BEAM = {"power": 2e-3, "detuning": 7e10, "linewidth": 3e9, "beam_area": 2e-5, "length": 5e-3}


def polarisability(isotope):
    """Of an unpolarised atom, from the rate at which its J = ½ → ½ line radiates."""
    wavelength, lifetime = ATOMS[isotope][4:]
    line = 2 * np.pi * C / wavelength
    dipole_squared = 3 * np.pi * EPSILON * HBAR * C**3 / (line**3 * lifetime)
    return dipole_squared / (3 * HBAR * 2 * np.pi * (BEAM["detuning"] - 0.5j * BEAM["linewidth"]))


def believed(isotope, temperature=340):
    return jm.preset("serf").replace(jm.vapour(isotope, temperature, **BEAM)).sensor


@pytest.mark.parametrize("isotope", ATOMS)
def test_the_probe_follows_from_the_lines_lifetime(isotope):
    sensor = believed(isotope)
    wavenumber = 2 * np.pi / ATOMS[isotope][4]
    flux = BEAM["power"] / (HBAR * C * wavenumber)
    area = BEAM["beam_area"]
    # A spin-up atom is twice as polarisable for one circular light, and dark to the other.
    phase_between_circular = wavenumber * 2 * polarisability(isotope).real / (2 * EPSILON * area)
    turn_of_the_plane = phase_between_circular / 2
    # The two photodiodes differ by Ṅ·sin 2θ, and their shot noise has the density Ṅ.
    signal_per_spin = flux * 2 * turn_of_the_plane / 0.5
    assert 4 * sensor.measurement_strength == pytest.approx(signal_per_spin**2 / flux, rel=0.025)
    # Each photon turns the spin by that same phase, one way or the other: dephasing at M/2.
    assert sensor.measurement_strength == pytest.approx(flux * phase_between_circular**2, rel=0.025)
    cross_section = wavenumber * polarisability(isotope).imag / EPSILON  # the optical theorem
    assert sensor.scattering * sensor.measurement_strength == pytest.approx(
        flux / area * cross_section, rel=0.015
    )


def test_the_papers_strength_is_a_quarter_of_a_polarimeters():
    line = {"wavelength": 794.98e-9, "oscillator_strength": 0.342}
    papers = jm.measurement_strength(BEAM["power"], BEAM["detuning"], BEAM["beam_area"], **line)
    assert 4 * papers == pytest.approx(believed("Rb-87").measurement_strength)
    assert jm.measurement_strength(0.5e-3, 64e9) == pytest.approx(4.0e-10, rel=0.02)


@pytest.mark.slow
def test_a_serf_cell_has_the_shot_noise_of_its_polarimeter():
    beam = {"beam_area": 1e-5, "power": 1e-3, "detuning": 1e11, "linewidth": 1e10}
    cell = jm.vapour("Rb-87", 423, length=4e-3, relaxation=300, **beam)
    experiment = jm.preset("serf").replace(cell | {"sensor.pump_rate": 1000})
    budget = 1e15 * jm.spectrum(experiment, frequency=[1]).budget
    assert budget.sel(source="shot") == pytest.approx(0.224, rel=0.01)
    assert budget.sel(source="spin") == pytest.approx(0.307, rel=0.01)


@pytest.mark.parametrize("isotope", ATOMS)
def test_the_larmor_frequency_is_the_zeeman_splitting_of_the_upper_level(isotope):
    spin, g_electron, g_nucleus = ATOMS[isotope][:3]
    stretched_moment = g_electron / 2 + g_nucleus * spin
    ratio = stretched_moment / (spin + 0.5) * BOHR / HBAR
    assert believed(isotope).gyromagnetic_ratio == pytest.approx(ratio, rel=2e-5)
    assert gyromagnetic_ratio_of(isotope) == pytest.approx(ratio, rel=2e-5)
    assert believed(isotope).nuclear_spin == spin


def test_xenon_has_its_measured_ratio_to_helium():
    ratio = gyromagnetic_ratio_of("He-3") / gyromagnetic_ratio_of("Xe-129")
    assert ratio == pytest.approx(2.754081, rel=1e-6)


@pytest.mark.parametrize(
    ("species", "moment", "shielding"), [("proton", 2.792847, 25.7e-6), ("He-3", 2.127625, 60e-6)]
)
def test_a_nucleus_precesses_as_its_shielded_moment_says(species, moment, shielding):
    bare = moment * constants.value("nuclear magneton") / (HBAR / 2)
    assert gyromagnetic_ratio_of(species) == pytest.approx(bare * (1 - shielding), rel=1e-6)


@pytest.mark.parametrize(
    ("isotope", "kelvin", "pascal"),
    [("K-39", 473, 1), ("Rb-87", 434, 1), ("Rb-85", 486, 10), ("Cs-133", 418, 1)],
)
@pytest.mark.filterwarnings("ignore:The cell absorbs")
def test_the_density_is_that_of_a_gas_at_the_tabulated_pressure(isotope, kelvin, pascal):
    """The handbook's temperatures are rounded to 1 K, which is 5 % in the pressure."""
    moles = pascal * BEAM["length"] * BEAM["beam_area"] / (constants.R * kelvin)
    assert believed(isotope, kelvin).n_atoms == pytest.approx(moles * constants.N_A, rel=0.05)


@pytest.mark.parametrize(("isotope", "cross_section"), [("K-39", 1.8e-18), ("Cs-133", 2.1e-18)])
def test_spin_exchange_goes_with_the_mean_relative_speed(isotope, cross_section):
    sensor = believed(isotope)
    one_axis = np.sqrt(constants.k * 340 / (ATOMS[isotope][3] * constants.u))
    relative = stats.maxwell(scale=np.hypot(one_axis, one_axis))
    speed = integrate.quad(lambda v: v * relative.pdf(v), 0, 20 * one_axis)[0]
    density = sensor.n_atoms / (BEAM["length"] * BEAM["beam_area"])
    assert sensor.spin_exchange == pytest.approx(density * cross_section * speed, rel=1e-5)


def test_squeezed_light_is_a_beam_splitter_away_from_the_detector():
    changes = {"efficiency": 0.7, "probe_squeezing": 0.2, "scattering": 3.0}
    given = jm.preset("pumped").replace({"sensor": changes}).sensor
    folded = running_sensor(given)
    strength = given.measurement_strength
    noise = 0.7 * 0.2 + 0.3  # the squeezed quadrature, and the vacuum that the loss lets in
    information = folded.efficiency * folded.measurement_strength
    assert information == pytest.approx(0.7 * strength / noise)
    assert folded.measurement_strength == pytest.approx(strength / 0.2)  # the other quadrature
    assert folded.scattering * folded.measurement_strength == pytest.approx(3.0 * strength)


@pytest.mark.parametrize(
    ("unit", "radians_a_second"),
    [("pT", 7e-3 * 2 * np.pi), ("mG", 700 * 2 * np.pi), ("kHz", 2e3 * np.pi), ("rad/s", 1)],
)
def test_a_waveforms_unit_at_seven_hertz_a_nanotesla(unit, radians_a_second):
    factor = unit_factor(Waveform(unit=unit), 2 * np.pi * 7e9)
    assert factor == pytest.approx(radians_a_second)


@pytest.mark.parametrize(
    ("isotope", "probe", "message"),
    [
        ("Rb-87", {}, "leave an experiment's sensor.measurement_strength as it was"),
        ("Cs-133", {"power": 1e-3, "detuning": -28e9}, "levels differently.*factor of 0.328"),
        ("K-39", {"power": 1e-3, "detuning": -865e9}, "D₂ line changes M by a factor of 4,"),
    ],
)
def test_a_probe_that_is_missing_or_beyond_the_model_is_warned_of(isotope, probe, message):
    with pytest.warns(jm.JaxmagWarning, match=message):
        jm.vapour(isotope, 350, **probe)
