"""Hairer and Wanner's Rosenbrock method RODAS, as a Diffrax solver for autonomous equations.

Unlike Diffrax's own implicit solvers it needs no Newton iteration and calls no LAPACK, so XLA
compiles the whole solve of the small stiff system in `covariance.py` into one function.
"""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.algebra import Batched, Index

_GAMMA = 0.25
_A5 = (1.221224509226641, 6.019134481288629, 12.53708332932089, -0.6878860361058950)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _A5,
    (*_A5, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795922522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def _invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss–Jordan elimination with row pivoting: a LAPACK call would keep XLA from compiling
    the loop around it as a whole."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Index, both: Array) -> Array:
        column = both[:, k]
        p = jax.lax.argmax(jnp.where(rows >= k, jnp.abs(column), -1), 0, jnp.int32)
        pivot, displaced = both[p] / column[p], both[k] - column[k] * both[p] / column[p]
        others = jnp.where((rows == p)[:, None], displaced, both - column[:, None] * pivot)
        return jnp.where((rows == k)[:, None], pivot, others)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Batched
    t1: Batched
    y0: Array
    y1: Array
    bend: Array
    twist: Array

    def evaluate(self, t0: Batched, t1: Batched = None, left: bool = True) -> Array:
        s = (t0 - self.t0) / (self.t1 - self.t0)
        return self.y0 * (1 - s) + s * (self.y1 + (1 - s) * (self.bend + s * self.twist))


def _combine(weights: tuple[float, ...], stages: list[Array]) -> Batched:
    return sum(w * k for w, k in zip(weights, stages, strict=False))


class Rodas(diffrax.AbstractAdaptiveSolver):
    """Fourth order and L-stable, for a state that is one vector."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Cubic

    def order(self, terms: diffrax.ODETerm) -> int:
        return 4

    def init(self, terms: diffrax.ODETerm, t0: Batched, t1: Batched, y0: Array, args: None) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Batched, y0: Array, args: None) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Batched,
        t1: Batched,
        y0: Array,
        args: None,
        solver_state: None,
        made_jump: Batched,
    ) -> tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]:
        h = t1 - t0
        jacobian = jax.jacfwd(lambda y: terms.vf(t0, y, args))(y0)
        implicit = _invert(jnp.eye(y0.size) / (_GAMMA * h) - jacobian)
        stages: list[Array] = []
        for a, c in zip(_A, _C, strict=True):
            slope = terms.vf(t0, y0 + _combine(a, stages), args)
            stages.append(jnp.sum(implicit * (slope + _combine(c, stages) / h), axis=1))
        y1 = y0 + _combine((*_A[-1], 1.0), stages)
        bend, twist = (_combine(weights, stages) for weights in _DENSE)
        dense = {"y0": y0, "y1": y1, "bend": bend, "twist": twist}
        return y1, stages[-1], dense, None, diffrax.RESULTS.successful
