"""Which components of the field the probes can see, from the structure of the believed atoms.

About the working point the atoms obey dx/dt = (A + Σ ωₐGₐ)x. The known fields keep them within one
subspace, and carry another into the probes. A component is seen if its G leads from the first to
the second. The filter's variance is right either way: this only says why it stays large.
Several cells each add what they see, by their places.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from jaxmag.compile.xla import compile_cached
from jaxmag.core.memo import Memo
from jaxmag.core.ownership import is_built_in
from jaxmag.loop.closed_loop import convert_to_arrays, filter_setup
from jaxmag.model.axes import AXES, GRADIENTS, ROTATIONS, Components, as_triple
from jaxmag.model.cell import Cell
from jaxmag.model.electronics.modulation import Tones
from jaxmag.model.estimators.hooks import running_filter
from jaxmag.model.fields.base import VectorField
from jaxmag.model.inspection.digests import Traced, digest_code
from jaxmag.model.model import Model
from jaxmag.model.parts.base import part_period
from jaxmag.model.sensors.atoms.diffusion import precession_generator, pump_mean
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.hooks import inner_field, rotation_gain, running_sensor, turns_rigidly
from jaxmag.model.sensors.vector import has_three_axes

_TIMES = np.array([0.0, 0.37, 0.93])  # shares of the run, for equations that depend on the time
_ROUNDING = 1e-9  # of a matrix's largest entry
_FAINT = _ROUNDING**0.5  # a coupling below this share of the largest counts as none

Direction: TypeAlias = tuple[float, ...]


class Blindness(NamedTuple):
    """The components that are not seen at all, and those of which a combination is not."""

    unseen: tuple[str, ...] = ()
    confused: tuple[str, ...] = ()


_Traces: TypeAlias = dict[str, np.ndarray]  # what each turn of a cell's atoms leaves in its probes
_TURNS = (*AXES, *ROTATIONS)
_known: Memo[_Traces] = Memo()


def unseen_components(model: Model) -> tuple[str, ...]:
    return _blindness(model).unseen


def _blindness(model: Model) -> Blindness:
    """For a model whose numbers are known."""
    if not has_three_axes(model.belief.sensor):
        return _blindness_of_layout(model)
    setup = filter_setup(model, sampled=False)
    estimator = running_filter(model.estimator, setup)
    duration = model.run.duration

    def traces_in(number: int, cell: Cell) -> _Traces:
        traced = _as_traced(cell.sensor)
        driven = _directions(estimator.carrier(number), setup.tones)
        key = (traced.key, driven, cell.probes, duration)
        return _known.get(key, lambda: _from_subspaces(traced, driven, cell.probes, duration))

    return _compare(model, list(itertools.starmap(traces_in, enumerate(setup.cells))))


def _blindness_of_layout(model: Model) -> Blindness:
    """What no probes could see. Slow rotation and slow fields turn one kind of atoms alike."""
    along = dict(zip(AXES, np.eye(len(AXES)), strict=True))
    traces = [
        along | {name: -rotation_gain(cell.sensor) * along[a] for name, a in ROTATIONS.items()}
        if not inner_field(cell.sensor)
        else dict(zip(_TURNS, np.eye(len(_TURNS)), strict=True))
        for cell in model.believed_cells
    ]
    return _compare(model, traces)


def _compare(model: Model, traces: list[_Traces]) -> Blindness:
    """From what each cell would show of each turn of its atoms."""
    seen = {}
    for name in model.axes.components:
        column = np.concatenate(
            [
                float(weight) * own[turn]
                for cell, own in zip(model.believed_cells, traces, strict=True)
                for turn, weight in cell.coupling(name).items()
            ]
        )
        if column.any():
            seen[name] = column / np.linalg.norm(column)  # whatever its unit
    unseen = tuple(name for name in model.axes.components if name not in seen)
    if not seen:
        return Blindness(unseen)
    blind = linalg.null_space(np.column_stack(list(seen.values())), _FAINT)
    shares = zip(seen, np.linalg.norm(blind, axis=1), strict=True)
    return Blindness(unseen, tuple(name for name, share in shares if share > _FAINT))


def _as_traced(sensor: Sensor) -> Traced[Sensor]:
    sensor = convert_to_arrays(sensor, float)
    return Traced(sensor, digest_code(sensor))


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
    """The pumped state; and at each time A, the G of each of the `_TURNS`, and the probes' rows."""
    sensor = traced.part
    pumped = jnp.asarray(pump_mean(sensor))

    def per_radian(name: str, t: Array, state: Array) -> Array:
        return jnp.asarray(precession_generator(sensor, tuple(state), t, name), float)

    def at(t: Array) -> tuple[Array, Array, Array]:
        def slopes(omega: Array) -> Array:
            def drift(state: Array) -> Array:
                return jnp.asarray(sensor.drift(tuple(state), cast(Any, tuple(omega)), t), float)

            return jax.jacfwd(drift)(pumped)

        at_rest, *in_unit_fields = jax.vmap(slopes)(jnp.eye(4, 3, -1))
        rows = jax.jacfwd(lambda x: jnp.asarray(sensor.signal(tuple(x), t), float))(pumped)
        of_rotations = [jax.jacfwd(partial(per_radian, name, t))(pumped) for name in ROTATIONS]
        return at_rest, jnp.stack([*(a - at_rest for a in in_unit_fields), *of_rotations]), rows

    return pumped, *jax.vmap(at)(jnp.asarray(times))


def _closure(vectors: np.ndarray, maps: list[np.ndarray]) -> np.ndarray:
    """A basis, in columns, of the least subspace that has these vectors and that the maps keep."""
    maps = [matrix / np.abs(matrix).max() for matrix in maps if matrix.any()]
    basis = linalg.orth(vectors, _ROUNDING)
    for _ in range(len(basis)):
        basis = linalg.orth(np.hstack([basis, *(matrix @ basis for matrix in maps)]), _ROUNDING)
    return basis


def _from_subspaces(
    traced: Traced[Sensor], driven: tuple[Direction, ...], axes: tuple[str, ...], duration: float
) -> _Traces:
    matrices = _linear_model(traced, duration * _TIMES)
    pumped, at_rest, generators, rows = (np.nan_to_num(np.asarray(x)) for x in matrices)
    generators = np.moveaxis(generators, 1, 0)
    of_fields = generators[: len(AXES)]
    maps = [*at_rest, *(matrix for unit in driven for matrix in np.tensordot(unit, of_fields, 1))]
    probes = np.vstack([rows[:, AXES.index(axis)] for axis in axes])
    if not (pumped.any() and probes.any()):
        return dict.fromkeys(_TURNS, np.zeros(1))
    reached = _closure(pumped[:, None], maps)
    read = _closure(probes.T, [matrix.T for matrix in maps])
    traces = {}
    for turn, generator in zip(_TURNS, generators, strict=True):
        coupling = (read.T @ generator @ reached).ravel()
        traces[turn] = coupling * (np.abs(coupling).max() > _FAINT * np.abs(generator).max())
    return traces


def _explain_layout(model: Model, blind: Blindness) -> list[str]:
    notes = [
        f"The layout cannot see {name}: every cell lies at {GRADIENTS[name][1]} = 0. Give the "
        "cells their places."
        for name in blind.unseen
    ]
    if not blind.confused:
        return notes
    if GRADIENTS.keys().isdisjoint(blind.confused):
        remedy = "Rotation turns these atoms as a field does. Use a comagnetometer or two species."
    elif pair := _at_one_place(model.believed_cells):
        remedy = f"The cells {' and '.join(pair)} lie at one place. Move one, or hide a component."
    else:
        remedy = "Add a cell at another place, off the others' line or plane, or hide a component."
    return [
        *notes,
        f"The layout cannot tell {' and '.join(blind.confused)} apart: one combination of them is "
        f"0 in every cell. {remedy}",
    ]


def _at_one_place(cells: Sequence[Cell]) -> tuple[str, ...]:
    pairs = itertools.combinations(cells, 2)
    return next(((a.name, b.name) for a, b in pairs if a.position == b.position), ())


def explain_rotation(model: Model) -> list[str]:
    """Larmor's theorem holds for a user's atoms if a field's generators are those of rotation."""
    if ROTATIONS.keys().isdisjoint(model.field_components):
        return []
    notes = []
    for sensor in (cell.sensor for cell in (*model.truth.cells, *model.believed_cells)):
        if is_built_in(sensor) or not (has_three_axes(sensor) and turns_rigidly(sensor)):
            continue
        x, y, z, *_ = np.asarray(_linear_model(_as_traced(running_sensor(sensor)), _TIMES)[2][0])
        if np.abs(x @ y - y @ x - z).max() > _FAINT * np.abs(z).max():
            notes.append(
                f"A rotation acts on {type(sensor).__name__} as the opposite field, but a field "
                "does not turn all of its state at ω. So its response to rotation is wrong."
            )
    return list(dict.fromkeys(notes))


def explain_unseen(model: Model) -> list[str]:
    of_layout = _blindness_of_layout(model)
    if any(of_layout):  # that comes first
        return _explain_layout(model, of_layout)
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
    def rests(sensor: Sensor) -> bool:
        is_clocked = sensor.pump_duty or sensor.repump_period or part_period(sensor)
        return bool(sensor.pump_rate) and not is_clocked

    is_modulated = any(tone.frequency for tone in model.modulation.tones.values())
    return not is_modulated and all(rests(cell.sensor) for cell in model.believed_cells)
