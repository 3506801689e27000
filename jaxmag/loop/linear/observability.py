"""Which components of the field the probes can see, from the structure of the believed atoms.

About the working point the atoms obey dx/dt = (A + Σ ωₐGₐ)x. The known fields keep them within one
subspace, and carry another into the probes. A component is seen if its G leads from the first to
the second. The filter's variance is right either way: this only says why it stays large.
"""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from jaxmag.compile.xla import compile_cached
from jaxmag.core.memo import Memo
from jaxmag.loop.closed_loop import convert_to_arrays, filter_setup
from jaxmag.model.axes import AXES, Axes
from jaxmag.model.electronics.modulation import peak_field
from jaxmag.model.estimators.hooks import running_filter
from jaxmag.model.fields.base import VectorField
from jaxmag.model.inspection.digests import Traced, digest_code
from jaxmag.model.model import Model
from jaxmag.model.parts.base import part_period
from jaxmag.model.sensors.atoms.diffusion import pump_mean
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.vector import has_three_axes

_TIMES = np.array([0.0, 0.37, 0.93])  # shares of the run, for equations that depend on the time
_ROUNDING = 1e-9  # of a matrix's largest entry

_known: Memo[tuple[str, ...]] = Memo()


def unseen_components(model: Model) -> tuple[str, ...]:
    """For a model whose numbers are known."""
    if not has_three_axes(model.belief.sensor):
        return ()
    setup = filter_setup(model, sampled=False)
    sensor = convert_to_arrays(setup.sensor, float)
    traced = Traced(sensor, digest_code(sensor))
    peak = peak_field(running_filter(model.estimator, setup).carrier, setup.tones)
    driven = tuple(axis for axis, size in peak.items() if size)
    key = (traced.key, driven, setup.axes, model.run.duration)
    return _known.get(key, lambda: _unseen(traced, driven, setup.axes, model.run.duration))


@partial(compile_cached, optimise=False)
def _linear_model(traced: Traced[Sensor], times: np.ndarray) -> tuple[Array, Array, Array, Array]:
    """The pumped state; and at each time A, each axis's G, and the three probes' rows."""
    sensor = traced.part
    pumped = jnp.asarray(pump_mean(sensor))

    def at(t: Array) -> tuple[Array, Array, Array]:
        def slopes(omega: Array) -> Array:
            def drift(state: Array) -> Array:
                return jnp.asarray(sensor.drift(tuple(state), cast(Any, tuple(omega)), t), float)

            return jax.jacfwd(drift)(pumped)

        at_rest, *in_unit_fields = jax.vmap(slopes)(jnp.eye(4, 3, -1))
        rows = jax.jacfwd(lambda x: jnp.asarray(sensor.signal(tuple(x), t), float))(pumped)
        return at_rest, jnp.stack(in_unit_fields) - at_rest, rows

    return pumped, *jax.vmap(at)(times)


def _closure(vectors: np.ndarray, maps: list[np.ndarray]) -> np.ndarray:
    """A basis, in columns, of the least subspace that has these vectors and that the maps keep."""
    maps = [matrix / np.abs(matrix).max() for matrix in maps if matrix.any()]
    basis = linalg.orth(vectors, _ROUNDING)
    for _ in range(len(basis)):
        basis = linalg.orth(np.hstack([basis, *(matrix @ basis for matrix in maps)]), _ROUNDING)
    return basis


def _unseen(
    traced: Traced[Sensor], driven: tuple[str, ...], axes: Axes, duration: float
) -> tuple[str, ...]:
    matrices = _linear_model(traced, duration * _TIMES)
    pumped, at_rest, generators, rows = (np.nan_to_num(np.asarray(x)) for x in matrices)
    by_axis = dict(zip(AXES, np.moveaxis(generators, 1, 0), strict=True))
    maps = [*at_rest, *(matrix for axis in driven for matrix in by_axis[axis])]
    probes = np.vstack([rows[:, AXES.index(channel)] for channel in axes.channels])
    if not (pumped.any() and probes.any()):
        return axes.components
    reached = _closure(pumped[:, None], maps)
    read = _closure(probes.T, [matrix.T for matrix in maps])

    def is_seen(axis: str) -> bool:
        coupling = np.abs(read.T @ by_axis[axis] @ reached).max()
        return coupling > _ROUNDING**0.5 * np.abs(by_axis[axis]).max()

    return tuple(axis for axis in axes.components if not is_seen(axis))


def explain_unseen(model: Model) -> list[str]:
    unseen = unseen_components(model)
    if unseen:
        return [
            f"The probes cannot see the field along {' or '.join(unseen)}, to first order about "
            "the working point. Its error stays near the prior's, and in products with other "
            "fields it can add to the other components' errors. Add a probe or a modulation."
        ]
    axes = model.axes
    sensor = model.belief.sensor
    tones = model.modulation.tones.values()
    is_clocked = sensor.pump_duty or part_period(sensor) or any(tone.frequency for tone in tones)
    is_at_rest = sensor.pump_rate and not (is_clocked or sensor.repump_period)
    is_shared = isinstance(model.belief.field, VectorField)  # a model may tie the components
    if is_at_rest and not is_shared and len(axes.components) > len(axes.channels):
        return [
            f"The probes cannot tell the slow fields along {' and '.join(axes.components)} apart: "
            f"atoms at rest give one number a probe, and there are {len(axes.channels)}. Add a "
            "probe or a modulation."
        ]
    return []
