"""Whether a lock-in followed its record."""

import numpy as np

from jaxmag.model.estimators.hooks import time_to_lock
from jaxmag.model.model import Model

from .blocks import front_end_of, record_period


def explain_lost_lock(model: Model, locked: np.ndarray | None, first: int) -> list[str]:
    """`first` samples came before these. For a whole record it is 0."""
    if locked is None:
        return []
    lost = first + np.flatnonzero(locked == 0)
    front = front_end_of(model)
    if front is not None:  # a fit knows when its decay has faded, and left nothing to lock to
        lost = lost[np.hypot(*front.signal.phasor_at(lost)) > front.noise.level]
    times = (lost + 1) * record_period(model)
    acquired = time_to_lock(model.estimator)
    never_found = first == 0 and times.size > len(locked) / 2
    if not (never_found or np.any(times > acquired)):
        return []
    return [
        f"The lock-in is out of lock at {times.size} of {len(locked)} samples, from {times[0]:.3g} "
        f"to {times[-1]:.3g} s, so its estimate is wrong there, and may be later; see `locked`. "
        "Set field.larmor nearer to the signal or raise filter.bandwidth, and check readout.gain "
        "and readout.phase."
    ]
