"""Any move of the loop, linearised by automatic differentiation.

The coordinates are the leaves of a trajectory that noise moves to first order. Where the filter
estimates one of the truth's, its coordinate is the error of that estimate. A covariance of the two
values themselves would lose the error to rounding, since they can wander 10⁸ times as far.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmag.core.numerics import holding
from jaxmag.core.numerics.algebra import Index, Vector
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.noise import Noise, Silent
from jaxmag.loop.state import Trajectory

_Extra = TypeVar("_Extra")
_MOST_COORDINATES = 128  # the work of a move grows at least as their square


class TooManyCoordinates(ValueError):
    pass


class _Supplied(Noise):
    """Numbers from outside, for the sake of derivatives in them."""

    supply: Callable[[Sequence[str]], Vector] = eqx.field(static=True)

    def draw(self, counter: Index, stream: int, sources: Sequence[str]) -> Vector:
        return self.supply(sources)


class Layout:
    """The places of the coordinates among the leaves of a trajectory, whose noise is None."""

    def __init__(self, loop: Loop, state: Trajectory, *, atom_number: bool = True) -> None:
        leaves, self.structure = jax.tree.flatten(strip(state))
        places: Trajectory = self.structure.unflatten(range(len(leaves)))
        truth = _true_places(loop, places, atom_number=atom_number)
        believed = loop.filter.name_means(places.estimate)
        # For the place of each estimate, that of the value which it estimates.
        self.partners = {place: truth[name] for name, place in believed.items() if name in truth}
        self.places = list(dict.fromkeys([*truth.values(), *believed.values()]))
        self.shapes = [jnp.shape(leaves[place]) for place in self.places]
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.size = sum(sizes)
        if self.size > _MOST_COORDINATES:
            raise TooManyCoordinates(
                f"the linearised loop has {self.size} coordinates, over the limit of "
                f"{_MOST_COORDINATES}. Each command on its way to the coil is one, so a longer "
                "readout.sample_period or a shorter readout.latency would lower that"
                + (", and so would fewer cells" if len(loop.cells) > 1 else "")
            )
        # The smoother's scores come last.
        n_scores = sum(group == "score" for group, _ in believed)
        self.scores = slice(sum(sizes[: len(sizes) - n_scores]), self.size)

    def shift(self, state: Trajectory, coordinates: Vector) -> Trajectory:
        """The state moved by these coordinates. An estimate moves along with its partner."""
        leaves = jax.tree.leaves(strip(state))
        rest = iter(coordinates)
        steps = {
            place: jnp.stack([next(rest) for _ in range(shape[0])]) if shape else next(rest)
            for place, shape in zip(self.places, self.shapes, strict=True)
        }
        for place, step in steps.items():
            if place in self.partners:
                step = step + steps[self.partners[place]]
            leaves[place] += step
        return self.structure.unflatten(leaves)

    def read(self, state: Trajectory) -> Vector:
        leaves = jax.tree.leaves(strip(state))
        coordinates = []
        for place in self.places:
            value = leaves[place]
            if place in self.partners:
                value = value - leaves[self.partners[place]]
            coordinates.extend(value if jnp.ndim(value) else [value])
        return tuple(coordinates)


def _true_places(loop: Loop, places: Trajectory, *, atom_number: bool) -> dict[Any, Any]:
    """The places of the coordinates outside the filter, named as a filter names its estimates."""
    electronics = places.electronics
    sampler = places.sampler
    cells = zip(loop.cells, loop.atoms, places.atoms, strict=True)
    groups = {
        "atom_number": places.n_atoms if atom_number else [],
        **{cell.named("spin"): form.means(atoms) for cell, form, atoms in cells},
        "field": places.field,
        "detector": jax.tree.leaves(electronics.detectors),
        "integral": sampler.integrals if sampler else [],
        "queue": sampler.queues.values() if sampler else [],
        "others": jax.tree.leaves(
            (electronics.coils, electronics.believed_coils, places.controllers)
        ),
        "photocurrent": [] if places.photocurrents is None or sampler else places.photocurrents,
    }
    named = {(name, i): x for name, group in groups.items() for i, x in enumerate(group)}
    if len(places.field) == 1:
        named["omega", 0] = places.field[0]
    return named


def strip(state: Trajectory) -> Trajectory:
    return state._replace(noise=Silent(), tangent=None)


class Linearised(NamedTuple):
    """`push` is the Jacobian J, from the coordinates and then the noises to the outputs.

    It takes X to JX. `sources` names the noises, each of which is a standard normal number.
    """

    push: Callable[[Float[Array, "inputs k"]], Float[Array, "outputs k"]]
    sources: list[str]


def linearise(
    function: Callable[[Noise, Vector], tuple[Vector, _Extra]], size: int
) -> tuple[Vector, _Extra, Linearised]:
    """function(noise, coordinates) at zero, and the Jacobian of the first thing that it returns."""
    # A first pass finds out which noises the function draws; the second is differentiated.
    sources = []
    tape = []

    def count(names: Sequence[str]) -> Vector:
        sources.extend(names)
        return (jnp.zeros(()),) * len(names)

    with holding.record(tape):
        outputs, extra = function(_Supplied(count), (jnp.zeros(()),) * size)

    def replay(inputs: Vector) -> Vector:
        noises = iter(inputs[size:])
        noise = _Supplied(lambda names: tuple(next(noises) for _ in names))
        with holding.replay(tape):
            return tuple(jnp.asarray(x, float) for x in function(noise, inputs[:size])[0])

    origin = (np.zeros(()),) * (size + len(sources))
    _, slopes = jax.linearize(replay, origin)

    def push(columns: Array) -> Array:
        return jnp.stack(jax.vmap(slopes)(tuple(columns)))

    return outputs, extra, Linearised(push, sources)


def as_scalars(tree: PyTree) -> Vector:
    """All the numbers of a tree whose leaves are scalars or vectors."""
    leaves = jax.tree.leaves(tree)
    return tuple(x for leaf in leaves for x in (jnp.unstack(leaf) if jnp.ndim(leaf) else [leaf]))


def shaped_like(tree: PyTree, rows: Array) -> PyTree:
    """The inverse of `as_scalars`, for an array whose first axis runs over those numbers."""
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([np.prod(jnp.shape(leaf), dtype=int) for leaf in leaves])
    parts = zip(leaves, jnp.split(rows, ends[:-1]), strict=True)
    return structure.unflatten(part if jnp.ndim(leaf) else part[0] for leaf, part in parts)


def linearise_move(
    layout: Layout,
    move: Callable[[Trajectory], tuple[Trajectory, _Extra]],
    state: Trajectory,
    watch: Callable[[_Extra], PyTree],
) -> tuple[Trajectory, _Extra, Linearised]:
    """The outputs are the new coordinates, and then the numbers that `watch` picks out."""

    def function(noise: Noise, coordinates: Vector) -> tuple[Vector, tuple[Trajectory, _Extra]]:
        new, extra = move(layout.shift(state, coordinates)._replace(noise=noise))
        return (*layout.read(new), *as_scalars(watch(extra))), (strip(new), extra)

    _, (new, extra), linearised = linearise(function, layout.size)
    return new, extra, linearised


def push_covariance(linearised: Linearised, covariance: Float[Array, "n n"]) -> Array:
    """The outputs' covariance. Two pushes cost less than products with J, which is sparse."""
    noises = len(linearised.sources)
    is_noise = np.arange(len(covariance) + noises) >= len(covariance)
    inputs = jnp.pad(covariance, (0, noises)) + np.diag(is_noise)
    return linearised.push(linearised.push(inputs).T)
