"""The exported filter, built as strict C99 and run on records and on the simulated atoms."""

import ctypes
import re
import shutil
import subprocess
import warnings
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from decays import make_tuned
from jaxmag.compile.codegen.compiler import find_compiler
from jaxmag.jobs.export import source as firmware_source
from jaxmag.loop import scan
from jaxmag.loop.closed_loop import close_loop
from jaxmag.loop.moves import advance, start_trajectory
from jaxmag.loop.timing.schedule import ProbeSchedule
from jaxmag.loop.timing.stages import Segment
from jaxmag.model.model import resolve
from models import Padded

pytestmark = pytest.mark.skipif(not find_compiler(), reason="there is no C compiler")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
SAMPLED = jm.preset("ou").replace(
    {"readout.sample_period": 1e-6, "readout.latency": 2.5e-6, "readout.gain": 2e-6}
    | {"readout.offset": 0.1, "readout.phase": 0.0, "run.duration": 3e-4}
)


def build(experiment, folder, precision="double"):
    """Its check must pass. Gives a function from a sample to (omega, variance, control)."""
    header, source, check = jm.export(experiment, folder, precision=precision)
    for more in ([check, "-o", "check"], ["-shared", "-fPIC", "-o", "filter.so"]):
        subprocess.run([*find_compiler(), *STRICT, source, *more, "-lm"], cwd=folder, check=True)
    assert b"passed" in subprocess.check_output([folder / "check"])
    real = ctypes.c_float if precision == "single" else ctypes.c_double
    library, state = ctypes.CDLL(str(folder / "filter.so")), np.zeros(4096)

    class Output(ctypes.Structure):
        _fields_ = [(name, real) for name in ("omega", "variance", "control")]

    library.jaxmag_step.restype = Output
    library.jaxmag_init(state.ctypes)

    def step(sample):
        output = library.jaxmag_step(state.ctypes, real(sample))
        return output.omega, output.variance, output.control

    size = int(re.search(r"jaxmag_real x\[(\d+)", header.read_text("ascii"))[1])
    step.count = state[:1].view(np.int64)
    step.numbers = state[1:].view(real)[:size]
    step.faults = state[1:].view(real)[size:].view(np.uint32)[:2]
    step.reset = lambda: library.jaxmag_init(state.ctypes)
    return step


def drive_atoms(experiment, step, count):
    """The simulated atoms under the C filter's controls, in place of the loop's own."""
    loop = close_loop(resolve(experiment), period := experiment.readout.sample_period)

    @jax.jit
    def run(state, command, k):
        queues = {axis: queue.at[0].set(command) for axis, queue in state.sampler.queues.items()}
        sampler = state.sampler._replace(queues=queues)
        segment = Segment(k * period, period, np.int64(1) + 0 * k, 1, 3 * k)
        state = advance(loop, state._replace(sampler=sampler), segment)
        return state, scan.observe(loop, state, segment.end)

    state, rows = start_trajectory(loop, jax.random.key(1)), [(0.0,) * 6]
    for k in range(count):
        state, seen = run(state, rows[-1][2], k)
        sample = experiment.readout.gain * float(seen.photocurrent) + experiment.readout.offset
        rows.append((*step(sample), sample, seen.omega, seen.spin_y / seen.spin_x))
    assert not seen.lost
    return np.array(rows[1:]).T


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 1e-2)])
def test_it_holds_lock_and_repeats_the_tracker(precision, tolerance, tmp_path):
    step = build(SAMPLED, tmp_path, precision)
    omega, variance, control, samples, truth, angle = drive_atoms(SAMPLED, step, 4000)
    assert np.mean((omega - truth) ** 2 / variance) == pytest.approx(1, abs=0.12)
    assert abs(angle).max() < 1e-3
    assert abs(truth).max() > 30
    tracked = jm.Tracker(SAMPLED).feed(samples, control)
    np.testing.assert_allclose(omega, tracked.omega_estimate, atol=tolerance)
    np.testing.assert_allclose(variance, tracked.filter_variance, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment",
    [
        SAMPLED.replace({"sensor.repump_period": 4e-5, "sensor.dead_time": 1e-5}),
        SAMPLED.replace({"filter.kind": "lock_in", "filter.bandwidth": 1e4}),
        jm.preset("bell-bloom").replace({"readout.sample_period": 4e-6, "readout.phase": 0.0}),
        jm.preset("lab").replace({"readout.phase": 0.0}),
        SAMPLED.replace({"filter.field": Padded(idle=9), "sensor.repump_period": 4e-5}),
    ],
    ids=["repumped", "lock_in", "bell-bloom", "lab", "rolled"],
)
def test_it_repeats_the_simulated_loop(experiment, tmp_path):
    step, period = build(experiment, tmp_path), experiment.readout.sample_period
    short = experiment.replace({"run.duration": 60 * period, "run.points": 60})
    seen, readout = jm.rollout(short, jax.random.key(2)), experiment.readout
    samples = (readout.gain or 1) * np.array(seen.photocurrent) + (readout.offset or 0)
    omega, variance, control = np.transpose([step(sample) for sample in samples])
    np.testing.assert_allclose(omega, seen.omega_estimate, atol=2e-3 * seen.omega_estimate.std())
    np.testing.assert_allclose(control, seen.control, atol=2e-2 * seen.control.std())
    assert np.isnan(variance).all() == (seen.filter_variance is None)


@pytest.mark.slow
def test_a_fitted_filter_repeats_the_tracker_through_a_gap(tmp_path):
    record = make_tuned(0, "walk")[0]
    record[900] += 9
    experiment = jm.load_experiment(jm.track(record, fit=True, start=0.005))
    with pytest.warns(jm.JaxmagWarning, match="live signal"):
        step = build(experiment, tmp_path)
    record[2000:2003] = np.nan
    omega, variance, control = np.transpose([step(sample) for sample in record.values])
    tracked = jm.Tracker(experiment).feed(record.values)
    np.testing.assert_allclose(omega, tracked.omega_estimate, atol=1e-6)
    np.testing.assert_allclose(variance, tracked.filter_variance, rtol=1e-7)
    assert not control.any()


class Labelled(jm.Controller):
    label: str = jm.setting("", choices=["", "*/ oops /* ??/ é\n#error\\"])

    def law(self, x, y, omega, hold):
        return -omega - 0.1 * y


@pytest.mark.slow
def test_users_text_stays_in_its_comment_and_the_check_can_fail(tmp_path):
    build(SAMPLED.replace({"control": Labelled("*/ oops /* ??/ é\n#error\\")}), tmp_path)
    assert "oops" in (tmp_path / "jaxmag_filter.h").read_text("ascii")
    source = tmp_path / "jaxmag_filter.c"
    source.write_text(source.read_text().replace("omega[0] = ", "omega[0] = 1.001 * "))
    subprocess.run([*find_compiler(), source, "jaxmag_check.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], capture_output=True).returncode == 1


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="arm-none-eabi-gcc is absent")
@pytest.mark.parametrize("precision", ["double", "single"])
def test_it_cross_compiles_for_a_cortex_m7_without_globals(precision, cli):
    words = ["--set", "readout.sample_period=1e-6", "--precision", precision]
    assert cli("export", "ou", *words)[0] == cli("export", "ou", *words)[0] == 0
    target = ["-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-Wdouble-promotion"]
    subprocess.run(
        ["arm-none-eabi-gcc", *target, *STRICT, "-c", "export-ou/jaxmag_filter.c"], check=True
    )
    symbols = subprocess.check_output(["arm-none-eabi-nm", Path("jaxmag_filter.o")], text=True)
    kinds = {line.split()[-1]: line.split()[-2] for line in symbols.splitlines()}
    assert set(kinds.values()) <= set("TUr")
    assert not {"malloc", "printf"} & kinds.keys()


@pytest.mark.slow
def test_single_precision_is_doubted_for_a_turning_spin_and_samples_are_needed(tmp_path):
    with pytest.raises(ValueError, match="sample_period"):
        jm.export(jm.preset("ou"), tmp_path)
    with warnings.catch_warnings(), pytest.raises(jm.JaxmagWarning, match="Single precision"):
        warnings.simplefilter("error")
        jm.export(SAMPLED.replace({"control.kind": "none"}), tmp_path, precision="single")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_longest_latency(tmp_path):
    sampled = jm.preset("ou").replace({"readout.sample_period": 1e-6})
    assert len(jm.export(sampled.replace({"readout.latency": 250e-6}), tmp_path)) == 3
    with pytest.raises(ValueError, match="latency is 300 samples, but firmware can wait 250"):
        jm.export(sampled.replace({"readout.latency": 300e-6}), tmp_path)


def build_quietly(*args):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Single precision may not")
        return build(*args)


@pytest.mark.parametrize("seed", range(20))
def test_the_schedule_is_exact_after_any_time(seed):
    """Against fractions. Short decimals put many edges just halfway between two samples."""
    rng = np.random.default_rng(seed)
    sample = Fraction(int(rng.choice([2, 3, 4, 10, 125])), 10**7)
    cycle = Fraction(int(rng.integers(700, 3000)), 10**7)
    dead = Fraction(int(rng.integers(0, 400)), 10**7)
    schedule = ProbeSchedule(float(cycle), float(dead), float(sample))
    for first in (0, 8_001_000, 10**13):
        counts = first + np.arange(3000)
        cycles = range(int(first * sample / cycle) - 1, int(counts[-1] * sample / cycle) + 2)
        pump = np.zeros(3000, bool)
        probing = np.zeros(3000, bool)
        for n in cycles:
            start, stop = (
                (t / sample + Fraction(1, 2)) // 1 for t in (n * cycle, (n + 1) * cycle - dead)
            )
            pump |= (counts == start) & (n > 0)
            probing |= (counts >= start) & (counts < stop)
        np.testing.assert_array_equal(schedule.ticks.mark(counts), (pump, probing))
        middles = (counts + 0.5) * float(sample)
        earlier = max(first - 0.5, 0.5) * float(sample)
        np.testing.assert_array_equal(schedule.mark(middles, earlier), (pump, probing))


PULSED = jm.preset("bell-bloom").replace(
    {"field.larmor": 2 * np.pi * 2**14, "readout.sample_period": 5 * 2**-20, "readout.phase": 0.0}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "repeat"),
    [
        (SAMPLED.replace({"sensor.repump_period": 4.05e-5, "sensor.dead_time": 1e-5}), 81),
        (PULSED, 64),
    ],
    ids=["repumped", "pulsed"],
)
def test_months_later_single_precision_does_as_on_the_first_day(experiment, repeat, tmp_path):
    """The instrument's clocks are back where they started after each `repeat` samples."""
    step = build_quietly(experiment, tmp_path, "single")
    period = experiment.readout.sample_period
    short = experiment.replace({"run.duration": 200 * period, "run.points": 200})
    seen = jm.rollout(short, jax.random.key(2))
    samples = (experiment.readout.gain or 1) * seen.photocurrent + (experiment.readout.offset or 0)
    runs = []
    for seconds in (0, 20, 1e7):
        step.reset()
        step.count[0] = repeat * round(seconds / period / repeat)
        runs.append(np.transpose([step(sample) for sample in samples.tolist()]))
    for later in runs[1:]:
        np.testing.assert_allclose(later[0], runs[0][0], atol=0.01 * runs[0][1][-1] ** 0.5)
        np.testing.assert_allclose(later[1], runs[0][1], rtol=1e-3)


@pytest.mark.parametrize("precision", ["single", pytest.param("double", marks=pytest.mark.slow)])
def test_no_sample_takes_the_command_out_of_range(precision, tmp_path):
    limit = 100.3  # the nearest float is larger
    step = build_quietly(SAMPLED.replace({"coil.limit": limit}), tmp_path, precision)
    calm = [0.1001] * 300
    with_gaps = [step(sample) for sample in [*calm, *[np.nan] * 4, *calm]]
    step.reset()
    with_glitches = [step(sample) for sample in [*calm, 2e12, -np.inf, 3e38, np.nan, *calm]]
    assert list(step.faults) == [3, 0]
    np.testing.assert_array_equal(with_glitches, with_gaps)

    rng = np.random.default_rng(0)
    wild = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-3, 12, 20_000)
    commands = np.array([step(sample)[2] for sample in wild])
    assert abs(commands).max() == pytest.approx(limit)
    assert abs(commands).max() <= limit

    restarts = step.faults[1]
    step.numbers[:] = np.nan
    omega, _, command = step(0.1)
    assert np.isnan(omega)
    assert command == 0
    assert step.faults[1] > restarts
    assert np.isfinite([step(0.1) for _ in range(300)][-1]).all()


class Late(jm.Controller):
    def update(self, state, s):
        return state, -s.omega - s.y + 5 * jnp.tanh(1e5 * jnp.maximum(s.time - 5e-3, 0))


@pytest.mark.slow
def test_export_refuses_code_that_fails_its_check_late_in_the_run(tmp_path, monkeypatch):
    experiment = SAMPLED.replace({"control": Late(), "run.duration": 1e-2})
    write = firmware_source.Syntax.write
    with monkeypatch.context() as patch:
        patch.setattr(
            firmware_source.Syntax, "write", lambda *args: write(*args).replace("tanh", "atan")
        )
        with pytest.raises(ValueError, match="cannot be exported: its C differs from JAX"):
            jm.export(experiment, tmp_path)
    assert not list(tmp_path.iterdir())
    assert len(jm.export(experiment, tmp_path)) == 3
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(jm.JaxmagWarning, match="your own equations was not checked"):
        jm.export(experiment, tmp_path)


def test_a_filter_that_gives_only_nan_is_refused(tmp_path):
    class Broken(jm.Estimator):
        def initial_state(self):
            return (0.0,)

        def update(self, state, photocurrent, control, t, dt):
            return (state[0] / (0 * dt),)

        def estimate(self, state):
            return state[0]

    changes = {"filter": Broken(), "control.kind": "none", "readout.sample_period": 1e-6}
    with pytest.raises(ValueError, match="break down on most samples"):
        jm.export(jm.preset("ou").replace(changes), tmp_path)
