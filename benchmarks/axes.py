"""Three axes: a stage's cost, the wait to compile, and plain Euler. One axis must lose nothing."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxmag as jm
from jaxmag.core.context import count_cores
from jaxmag.jobs.experiment.files import presets
from jaxmag.loop.timing.grid import count_steps
from jaxmag.model.fields.hooks import is_vector_field

from . import compiling
from .timing import SECOND_RELEASE, apart, release, spread, table, timed

TRIAXIAL = jm.preset("triaxial")
ROUNDS = 3
# The filter's variances of x, y and z at 1, 2, 5 and 10 ms, from the Riccati equation.
MILLISECONDS = np.array([1, 2, 5, 10])
REFERENCE = np.array(
    [
        [0.11348, 0.07873, 0.16847, 0.18334],
        [0.05543, 0.10387, 0.12388, 0.13482],
        [0.014219, 0.016612, 0.020339, 0.020103],
    ]
).T
EULER_STEPS = (2e-8, 1e-8, 5e-9)
TIMED_STEPS = 2000


def euler(key, dt, steps, points, noise=1.0):
    """`triaxial` as one would first write it. The state is (X, Y, Z, ω_x, ω_y, ω_z)."""
    sensor = TRIAXIAL.sensor
    field = TRIAXIAL["field.z.q"]
    length = sensor.n_atoms**0.5 / 2
    relaxation = sensor.pump_rate + sensor.depolarisation
    responsivity = 2 * (sensor.measurement_strength * sensor.n_atoms) ** 0.5
    tones = [getattr(TRIAXIAL.modulation, axis) for axis in "xyz"]
    amplitudes = np.array([tone.amplitude for tone in tones])
    frequencies = np.array([tone.frequency for tone in tones])
    probe = np.array([1.0, 0.0, 0.0])

    def drift(state, known):
        spin = jnp.cross(state[3:] + known, state[:3]) - relaxation * state[:3]
        return jnp.concatenate([spin + sensor.pump_rate * length * probe, -state[3:]])

    def noise_root(state):
        along = relaxation - sensor.pump_rate * state[0] / length
        rates = jnp.array([along / 2, relaxation / 2, relaxation / 2, field, field, field])
        backaction = sensor.measurement_strength**0.5 * jnp.cross(probe, state[:3])
        return jnp.column_stack([jnp.diag(rates**0.5), jnp.pad(backaction, (0, 3))])

    def step(carry, index):
        truth, mean, covariance = carry
        kicks = noise * dt**0.5 * jax.random.normal(jax.random.fold_in(key, index), (8,))
        known = amplitudes * jnp.cos(frequencies * index * dt) - mean[3:]
        innovation = responsivity * (truth[0] - mean[0]) * dt + kicks[7]
        gain = responsivity * covariance[0]
        moved = jax.jacfwd(drift)(mean, known) @ covariance
        root = noise_root(mean)
        covariance += dt * (moved + moved.T + root @ root.T - jnp.outer(gain, gain))
        truth += dt * drift(truth, known) + noise_root(truth) @ kicks[:7]
        mean += dt * drift(mean, known) + gain * innovation
        return (truth, mean, covariance), None

    def segment(carry, point):
        carry, _ = jax.lax.scan(step, carry, point * steps + jnp.arange(steps))
        truth, mean, covariance = carry
        return carry, ((truth - mean)[3:] ** 2, jnp.diag(covariance)[3:])

    mean = jnp.array([length, 0, 0, 0, 0, 0])
    variances = jnp.array([0, 0.25, 0.25, 100, 100, 100])
    truth = mean + noise * variances**0.5 * jax.random.normal(key, (6,))
    return jax.lax.scan(segment, (truth, mean, jnp.diag(variances)), jnp.arange(points))[1]


def error_of(variances):
    """The worst, in per cent, of variances at each millisecond."""
    return 100 * float(abs(np.asarray(variances)[MILLISECONDS - 1] / REFERENCE - 1).max())


def euler_error(dt):
    return error_of(euler(jax.random.key(0), dt, round(1e-3 / dt), 10, noise=0.0)[1])


def seconds_an_euler_step():
    """For all of the preset's trajectories, on all cores."""
    keys = jax.random.split(jax.random.key(0), TRIAXIAL.run.trajectories).reshape(8, -1)
    batch = jax.jit(jax.vmap(lambda key: euler(key, 1e-8, TIMED_STEPS, 1)))

    def run():
        with ThreadPoolExecutor(count_cores()) as pool:
            return list(pool.map(lambda chunk: jax.block_until_ready(batch(chunk)), keys))

    return timed(run, 2)[0] / TIMED_STEPS


def against_euler():
    coarse = jm.simulate(TRIAXIAL.replace({"run.points": 10}))
    own = timed(lambda: jm.simulate(TRIAXIAL), 5)[0]
    a_step = seconds_an_euler_step()
    rows = [("jaxmag", 1e9 * coarse.dt, error_of(coarse.filter_variance), 1)]
    for dt in EULER_STEPS:
        seconds = a_step * TRIAXIAL.run.duration / dt
        rows.append(("`vmap(scan)`, Euler", 1e9 * dt, euler_error(dt), round(seconds / own)))
    header = ("Method", "Step (ns)", "Worst error of the variance (%)", "Time over jaxmag's")
    table(f"`triaxial`, which takes {own:.2f} s.", header, rows)


def seconds_a_stage(name):
    """Of a long run, so that the host's share is small."""
    experiment = jm.preset(name)
    stages = count_steps(jm.time_grid(experiment))[-1]
    longer = experiment.replace({"run.duration": experiment.run.duration * 2e4 / stages})
    seconds = timed(lambda: jm.simulate(longer, backend="native"), 2)[0]
    return seconds / count_steps(jm.time_grid(longer))[-1]


def stages():
    names = ("hanle", "mx", "triaxial")
    rounds = [[seconds_a_stage(name) for name in ("pumped", *names)] for _ in range(ROUNDS)]
    ratios = np.array([found[1:] for found in rounds]) / np.array(rounds)[:, :1]
    rows = zip(names, map(spread, ratios.T), strict=True)
    table("A stage of the native kernel.", ("Preset", "Time over that of `pumped`"), rows)


def waits(package):
    own = compiling.measure("preset('triaxial')")
    lab = compiling.measure("preset('lab')", package)
    print(f"\n`triaxial` compiles in {own:.1f} s, and `lab` at the second release in {lab:.1f} s.")


def one_axis(package):
    def rows():
        for name in sorted(presets().keys() - {"ou-exact"}):
            if is_vector_field(jm.preset(name).field):
                continue
            code = f"e = jm.preset({name!r})\n"
            if name == "lab":
                code += "e = e.replace({'run.duration': e.run.duration / 10})\n"
            code += "seconds, _, result = timed(lambda: jm.simulate(e, backend='native'), 8)\n"
            code += "answer = seconds, result.amse.values.tolist()"
            own, amse = apart(code)[0]
            before, amse_before = apart(code, first=package)[0]
            yield f"`{name}`", before / own, float(abs(np.divide(amse, amse_before) - 1).max())

    header = ("Preset", "Second release's time over ours", "Largest change of the aMSE")
    table("The scalar presets.", header, rows())


def main():
    against_euler()
    stages()
    with release(SECOND_RELEASE) as package:
        waits(package)
        one_axis(package)
