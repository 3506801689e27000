"""Cubic B-splines with even knots over [0, span], and constant beyond it.

One of n intervals has n + 3 coefficients, and a spline of one coefficient is a constant. They are
not SciPy's, because a filter evaluates them inside a traced program too.
"""

import numpy as np

from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.arrays import array_module


def _locate(size: int, span: float, x: Batched) -> tuple[Batched, list[Batched]]:
    """The first of the four coefficients that count at each x, and their weights."""
    xp = array_module(x)
    intervals = size - 3
    place = xp.clip(x / span, 0, 1) * intervals
    first = xp.minimum(xp.floor(place), intervals - 1)
    u = place - first
    v = 1 - u
    inner = [2 / 3 - w * w * (1 - w / 2) for w in (u, v)]
    return first.astype(int), [v * v * v / 6, *inner, u * u * u / 6]


def evaluate(coefficients: np.ndarray, span: float, x: Batched) -> Batched:
    if len(coefficients) == 1:
        return coefficients[0] + 0 * x
    first, weights = _locate(len(coefficients), span, x)
    table = array_module(x).asarray(coefficients)
    return sum(table[first + i] * weight for i, weight in enumerate(weights))


def basis(size: int, span: float, x: np.ndarray) -> tuple[int, np.ndarray]:
    """The first basis function that is not 0 at these x, and the values of all that are not."""
    if size == 1:
        return 0, np.ones((1, len(x)))
    first, weights = _locate(size, span, x)
    least = int(first.min())
    values = np.zeros((first.max() - least + 4, len(x)))
    columns = np.arange(len(x))
    for i, weight in enumerate(weights):
        values[first - least + i, columns] = weight
    return least, values


def second_differences(size: int) -> np.ndarray:
    """The matrix that takes them of so many coefficients."""
    return np.diff(np.eye(size), 2, axis=0)


def subdivision(size: int) -> np.ndarray:
    """The matrix that gives these coefficients from those of a spline with half the intervals."""
    matrix = np.zeros((size + 6, (size + 3) // 2))
    for j in range(matrix.shape[1]):
        matrix[2 * j : 2 * j + 5, j] = np.array([1, 4, 6, 4, 1]) / 8
    return matrix[3:-3]


def approximate(
    size: int, span: float, x: np.ndarray, y: np.ndarray, weights: Batched = 1.0
) -> np.ndarray:
    """Weighted least squares, straight where the weights leave it open. x must reach both ends."""
    _, design = basis(size, span, x)
    weighted = design * weights
    gram = weighted @ design.T
    bend = second_differences(size)
    roughness = 1e-10 * gram.max() * bend.T @ bend  # too slight to count where there are data
    return np.linalg.solve(gram + roughness, weighted @ y)
