"""Which components of the field the probes can see, from the structure of the believed atoms.

About the working point the atoms obey dx/dt = (A + Σ ωₐGₐ)x. The known fields keep them within one
subspace, and carry another into the probes. A component is seen if its G leads from the first to
the second. The filter's variance is right either way: this only says why it stays large.
"""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from jaxmag.compile.xla import compile_cached
from jaxmag.core.memo import Memo
from jaxmag.loop.closed_loop import convert_to_arrays, filter_setup
from jaxmag.model.axes import AXES, Axes, Components, as_triple
from jaxmag.model.electronics.modulation import Tones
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
_FAINT = _ROUNDING**0.5  # a coupling below this share of the largest counts as none

Direction: TypeAlias = tuple[float, ...]


class Blindness(NamedTuple):
    """The components that are not seen at all, and those of which a combination is not."""

    unseen: tuple[str, ...] = ()
    confused: tuple[str, ...] = ()


_known: Memo[Blindness] = Memo()


def unseen_components(model: Model) -> tuple[str, ...]:
    return _blindness(model).unseen


def _blindness(model: Model) -> Blindness:
    """For a model whose numbers are known."""
    if not has_three_axes(model.belief.sensor):
        return Blindness()
    setup = filter_setup(model, sampled=False)
    sensor = convert_to_arrays(setup.sensor, float)
    traced = Traced(sensor, digest_code(sensor))
    driven = _directions(running_filter(model.estimator, setup).carrier, setup.tones)
    key = (traced.key, driven, setup.axes, model.run.duration)
    return _known.get(key, lambda: _from_subspaces(traced, driven, setup.axes, model.run.duration))


def _directions(static: Components, tones: Tones) -> tuple[Direction, ...]:
    """Those of the known fields. Tones of one frequency and phase make one slanted field."""
    phasors = defaultdict(lambda: np.zeros(len(AXES), complex))
    phasors[0.0] += np.array(as_triple(static), float)
    for axis, tone in tones.items():
        phasor = float(tone.amplitude) * np.exp(1j * float(tone.phase))
        phasors[float(tone.frequency)][AXES.index(axis)] += (
            phasor if tone.frequency else phasor.real
        )
    planes = (np.column_stack([np.real(phasor), np.imag(phasor)]) for phasor in phasors.values())
    return tuple(tuple(unit) for plane in planes for unit in linalg.orth(plane, _ROUNDING).T)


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

    return pumped, *jax.vmap(at)(jnp.asarray(times))


def _closure(vectors: np.ndarray, maps: list[np.ndarray]) -> np.ndarray:
    """A basis, in columns, of the least subspace that has these vectors and that the maps keep."""
    maps = [matrix / np.abs(matrix).max() for matrix in maps if matrix.any()]
    basis = linalg.orth(vectors, _ROUNDING)
    for _ in range(len(basis)):
        basis = linalg.orth(np.hstack([basis, *(matrix @ basis for matrix in maps)]), _ROUNDING)
    return basis


def _from_subspaces(
    traced: Traced[Sensor], driven: tuple[Direction, ...], axes: Axes, duration: float
) -> Blindness:
    matrices = _linear_model(traced, duration * _TIMES)
    pumped, at_rest, generators, rows = (np.nan_to_num(np.asarray(x)) for x in matrices)
    generators = np.moveaxis(generators, 1, 0)
    maps = [*at_rest, *(matrix for unit in driven for matrix in np.tensordot(unit, generators, 1))]
    probes = np.vstack([rows[:, AXES.index(channel)] for channel in axes.channels])
    if not (pumped.any() and probes.any()):
        return Blindness(axes.components)
    reached = _closure(pumped[:, None], maps)
    read = _closure(probes.T, [matrix.T for matrix in maps])
    couplings = {}
    for axis in axes.components:
        generator = generators[AXES.index(axis)]
        coupling = read.T @ generator @ reached
        if np.abs(coupling).max() > _FAINT * np.abs(generator).max():
            couplings[axis] = coupling.ravel()
    unseen = tuple(axis for axis in axes.components if axis not in couplings)
    if not couplings:
        return Blindness(unseen)
    blind = linalg.null_space(np.column_stack(list(couplings.values())), _FAINT)
    shares = zip(couplings, np.linalg.norm(blind, axis=1), strict=True)
    return Blindness(unseen, tuple(axis for axis, share in shares if share > _FAINT))


def explain_unseen(model: Model) -> list[str]:
    unseen, confused = _blindness(model)
    notes = []
    if unseen:
        notes.append(
            f"The probes cannot see the field along {' or '.join(unseen)}, to first order about "
            "the working point. Its error stays near the prior's, and in products with other "
            "fields it can add to the other components' errors. Add a probe or a modulation."
        )
    if isinstance(model.belief.field, VectorField):  # its model may tie the components together
        return notes
    seen = [axis for axis in model.axes.components if axis not in unseen]
    if confused:
        notes.append(
            f"The probes cannot tell the fields along {' and '.join(confused)} apart: one "
            "combination of them leaves no trace. Add a probe, or give each modulation a "
            "frequency or a phase of its own."
        )
    elif _is_at_rest(model) and len(seen) > len(model.axes.channels):
        notes.append(
            f"The probes cannot tell the slow fields along {' and '.join(seen)} apart: atoms at "
            f"rest give one number a probe, and there are {len(model.axes.channels)}. Add a probe "
            "or a modulation."
        )
    return notes


def _is_at_rest(model: Model) -> bool:
    sensor = model.belief.sensor
    is_modulated = any(tone.frequency for tone in model.modulation.tones.values())
    is_clocked = sensor.pump_duty or sensor.repump_period or part_period(sensor) or is_modulated
    return bool(sensor.pump_rate) and not is_clocked
