"""The parts of an experiment that are neither physics nor control."""

import equinox as eqx

from ..base.settings import (
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    choice,
    count,
    declared,
    modified,
    setting,
)
from ..physics.fields import Field, OrnsteinUhlenbeck
from ..physics.sensor import Sensor


def unset(module: type) -> eqx.Module:
    """A module whose settings are all None: a belief that follows the truth."""
    return modified(module, dict.fromkeys(declared(module)))


class Filter(eqx.Module):
    """What the filter believes. A setting that is None follows the truth."""

    field: Field = eqx.field(default_factory=lambda: unset(OrnsteinUhlenbeck))
    sensor: Sensor = eqx.field(default_factory=lambda: unset(Sensor))
    # Whether the kind of `field` was chosen, or follows the truth's.
    own_kind: bool = eqx.field(default=False, static=True)
    covariance: str = setting(
        "means",
        choice("means", "all"),
        'states that carry covariance: "means" (⟨X⟩, ⟨Y⟩ and the field) or "all", as in the paper',
        static=True,
    )


class Readout(eqx.Module):
    """The electronics between the photodiode and the coil."""

    sample_period: float | None = setting(
        None,
        POSITIVE,
        "Δ, time over which the detector integrates (s); unset: continuous",
        static=True,
    )
    latency: float = setting(0.0, NON_NEGATIVE, "delay of the control (s)", static=True)
    gain: float | None = setting(
        None, POSITIVE, "a record is gain·y + offset; unset: `track` finds the gain"
    )
    offset: float | None = setting(None, REAL, "in the record's unit; unset: `track` finds it")
    phase: float | None = setting(
        None,
        REAL,
        "for `track`: the spin's angle from x when a record starts (rad); unset: unknown",
    )


class Run(eqx.Module):
    """What to compute, and how finely."""

    duration: float = setting(0.01, POSITIVE, "simulated time (s)", static=True)
    trajectories: int = setting(1000, count(1, 10**9), "number of trajectories", static=True)
    seed: int = setting(0, count(0, 2**32 - 1), "seed of the random numbers", static=True)
    points: int = setting(500, count(1, 10**6), "saved times, the last at `duration`", static=True)
    spacing: str = setting("linear", choice("linear", "log"), '"linear" or "log"', static=True)
    first_time: float | None = setting(
        None, POSITIVE, "first saved time of log spacing (s); unset: duration/10⁴", static=True
    )
    examples: int = setting(3, count(0, 10**4), "trajectories that are kept whole", static=True)
    atoms: str = setting(
        "gaussian", choice("gaussian", "exact"), '"gaussian" or "exact"', static=True
    )
    smooth: bool = setting(False, FLAG, "also run the smoother", static=True)
    record: bool = setting(
        False, FLAG, "keep the first trajectory's photocurrent and control for `track`", static=True
    )
    precision: str = setting(
        "double", choice("double", "single"), '"double" or "single"', static=True
    )
    dt: float | None = setting(
        None, POSITIVE, "the step (s); unset: chosen from the loop's rates", static=True
    )
