"""Standard errors from Fisher's information, and the settings that a record cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxmag.jobs.tune.parameters import Parameter

# In the correlation form of the information: a direction below this has only rounding.
_SINGULAR = 1e-10
_INVOLVED = 1e-3  # a setting's share of such a direction
_WIDEST_LOG = 0.5  # a positive setting's relative error, beyond which it is not determined
_TIED = 0.9  # the correlation from which two undetermined settings count as one


class Errors(NamedTuple):
    """`stderr` is in each setting's unit. `confounded` has groups of undetermined settings."""

    stderr: np.ndarray
    correlation: np.ndarray
    confounded: list[tuple[str, ...]]


def covariance_of(fisher: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its inverse, and which coordinates share in a direction that has no information."""
    sizes = np.sqrt(np.diag(fisher))
    sizes = np.where(sizes > 0, sizes, 1.0)
    strengths, directions = np.linalg.eigh(fisher / np.outer(sizes, sizes))
    is_blind = strengths < _SINGULAR
    is_free = np.linalg.norm(directions[:, is_blind], axis=1) > _INVOLVED
    # What is free has all but infinite errors. Rounding must not pass them on to the others.
    directions[np.ix_(~is_free, is_blind)] = 0
    covariance = directions / np.maximum(strengths, _SINGULAR) @ directions.T
    return covariance / np.outer(sizes, sizes), is_free


def errors_at(parameters: list[Parameter], point: np.ndarray, fisher: np.ndarray) -> Errors:
    covariance, is_free = covariance_of(fisher)
    spreads = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spreads, spreads)
    is_logarithmic = np.array([parameter.logarithmic for parameter in parameters])
    per_unit = [
        p.exact_value(x) if p.logarithmic else p.scale
        for p, x in zip(parameters, point, strict=True)
    ]
    is_open = is_free | (is_logarithmic & (spreads > _WIDEST_LOG))
    tied = (np.abs(correlation) > _TIED) & np.outer(is_open, is_open)
    _, groups = csgraph.connected_components(tied)
    names = np.array([parameter.name for parameter in parameters])
    confounded = [tuple(names[groups == group].tolist()) for group in np.unique(groups[is_open])]
    return Errors(np.where(is_free, np.inf, spreads * per_unit), correlation, confounded)


def explain_confounded(groups: list[tuple[str, ...]]) -> list[str]:
    return [
        f"The record cannot tell {' and '.join(group)} apart, so their values mean little. Set all "
        "but one from elsewhere."
        if len(group) > 1
        else f"The record does not determine {''.join(group)}: it may be 0, or have no effect."
        for group in groups
    ]
