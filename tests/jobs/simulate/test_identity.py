"""A result belongs to its settings, and to what its models compute."""

import functools
import shutil
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmag as jm
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.model.settings.identity import identify
from places import FORMATS

SOURCE = """
import jax.numpy as jnp
import jaxmag as jm

RATE = 1e4
TABLE = jnp.linspace(0.0, 1.0, 2000)

def make(offset=0.0):
    class Own(jm.Field):
        level: float = 3.0

        def pull(self, x):
            return -RATE * x * (1 + TABLE[1500])

        def initial(self):
            return (self.level,), (1.0,)

        def drift(self, state, t):
            return (self.pull(state[0]) + offset,)

        def noise(self):
            return (1e6,)

    class Law(jm.Controller):
        def law(self, x, y, omega, hold):
            return -omega - 0.1 * y

    return {"field": Own(), "control": Law()}
"""


def define(source, **options):
    scope = {"__name__": "notebook"}
    exec(source, scope)
    return scope["make"](**options), scope


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("level: float = 3.0", "level: float = 4.0", False),
        ("-RATE * x", "-2 * RATE * x", False),
        ("RATE = 1e4", "RATE = 1.0000000001e4", False),
        ("offset=0.0", "offset=5.0", False),
        ("0.0, 1.0, 2000", "0.0, 1.1, 2000", False),
        ("0.1 * y", "0.2 * y", False),
        ("pull", "restore", True),
        ("return (1e6,)", "q = 1e6  # rad²/s³\n            return (q,)", True),
    ],
)
def test_a_model_is_known_by_what_it_computes(short, old, new, same):
    before, after = (short.replace(define(s)[0]) for s in (SOURCE, SOURCE.replace(old, new)))
    assert (identify(before) == identify(after)) == same


@pytest.mark.slow
def test_an_edited_global_gives_a_new_run_in_the_same_process(short, tmp_path, monkeypatch):
    models, scope = define(SOURCE)
    experiment = short.replace(models)
    first = jm.simulate(experiment, checkpoint=tmp_path)
    scope["RATE"] = 1e5
    second = jm.simulate(experiment, checkpoint=tmp_path)
    assert (second.omega**2).mean() < 0.5 * (first.omega**2).mean()
    scope["RATE"] = 1e4
    monkeypatch.setattr(chunks, "run_chunk", None)
    xr.testing.assert_identical(jm.simulate(experiment, checkpoint=tmp_path), first)


def test_what_a_callback_returns_counts_too(short):
    rate = [1.0]

    class Called(jm.Controller):
        def law(self, x, y, omega, hold):
            return jax.pure_callback(
                lambda w: -rate[0] * w, omega, omega, vmap_method="expand_dims"
            )

    experiment = short.replace({"control": Called()})
    before, rate[0] = identify(experiment), 0.5
    assert identify(experiment) != before


def released_checkpoint(name, folder):
    """These were written by version 0.1.0, and must never be regenerated."""
    shutil.copytree(FORMATS / "checkpoints-1" / name, folder, dirs_exist_ok=True)
    return np.load(next(folder.glob("*.npz")))


RUN = {"run.duration": 1e-4, "run.points": 4, "run.trajectories": 512}


def test_a_partial_checkpoint_of_version_one_resumes(tmp_path, monkeypatch):
    assert released_checkpoint("partial", tmp_path)["size"] == 256
    experiment, run, started = (
        jm.preset("ou").replace(RUN | {"run.examples": 0}),
        chunks.run_chunk,
        [],
    )
    simulate = functools.partial(jm.simulate, backend="xla")  # as the release ran it
    whole = simulate(experiment)
    monkeypatch.setattr(chunks, "run_chunk", lambda *args: started.append(args[1]) or run(*args))
    resumed = simulate(experiment, checkpoint=tmp_path)
    assert sorted(started) == [256, 384]
    # The normal numbers have 24 bits, and later versions of JAX round the last one differently.
    rounding = 1e-9 if jax.__version__ == "0.10.2" else 2.0**-22
    np.testing.assert_allclose(resumed.amse, whole.amse, rtol=rounding)
    assert abs(resumed.late_amse - whole.late_amse) < 2 * resumed.late_amse_stderr
    xr.testing.assert_identical(simulate(experiment, checkpoint=tmp_path), resumed)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its name holds Python 3.11's bytecode")
def test_a_checkpoint_of_version_one_resumes_for_a_users_model_unless_edited(tmp_path):
    stored, (models, scope) = released_checkpoint("own", tmp_path), define(SOURCE)
    experiment = jm.preset("ou").replace(RUN | models)
    np.testing.assert_array_equal(
        jm.simulate(experiment, checkpoint=tmp_path).amse, stored["mean.amse"]
    )
    scope["RATE"] = 1.1e4
    with pytest.warns(jm.JaxmagWarning, match="earlier jaxmag"):
        edited = jm.simulate(experiment, checkpoint=tmp_path)
    np.testing.assert_allclose(edited.amse, jm.simulate(experiment).amse, rtol=1e-9)


def test_a_checkpoint_of_a_filter_that_was_wrong_is_run_again(tmp_path):
    stored = released_checkpoint("free", tmp_path)
    changes = {"control.kind": "none", "field.q": 0, "sensor.n_atoms_std": 1e12}
    changes |= {"field.initial_std": 1e3, "readout.sample_period": 2e-6, "run.duration": 1e-3}
    with pytest.warns(jm.JaxmagWarning, match="earlier jaxmag"):
        result = jm.simulate(jm.preset("ou").replace(RUN | changes), checkpoint=tmp_path)
    assert result.amse[-1] < stored["mean.amse"][-1] / 2


CYCLES = {"sensor.repump_period": 2e-5, "sensor.dead_time": 5e-6}


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.dead_time": 1e-5},
        {"sensor.repump_period": 3e-5},
        {"run.duration": 2e-4},
        {"run.points": 5},
        {"run.dt": 1e-7},
        {"readout.sample_period": 1e-6},
        {"readout.latency": 1e-6},
    ],
    ids=str,
)
def test_rollout_refuses_a_grid_with_another_timing(short, changes):
    grid, other = jm.time_grid(short.replace(CYCLES)), short.replace(CYCLES | changes)
    for rollout in (jm.rollout, jax.jit(jm.rollout)):
        with pytest.raises(ValueError, match=f"{next(iter(changes))}.*time_grid"):
            rollout(other, jax.random.key(0), grid)
