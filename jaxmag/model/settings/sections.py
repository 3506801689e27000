"""The tables of settings that make an experiment."""

from typing import TypeVar

import equinox as eqx

from jaxmag.core.rules import FLAG, NON_NEGATIVE, POSITIVE, REAL, TEXT, choice, count
from jaxmag.core.settings import declare
from jaxmag.model.controllers.base import Controller
from jaxmag.model.controllers.lqr import LQR
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.electronics.modulation import Modulation
from jaxmag.model.estimators.base import Estimator
from jaxmag.model.estimators.ekf import EKF
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.cells.table import Vapour
from jaxmag.model.sensors.orientation import Orientation

from .layout import Layout


class Readout(Detector):
    """The detector, and the digital electronics between it and the coil."""

    sample_period: float | None = declare(
        None,
        POSITIVE,
        "Δ, time over which the detector integrates; unset: continuous",
        "s",
        static=True,
    )
    latency: float = declare(0.0, NON_NEGATIVE, "delay of the control", "s", static=True)
    gain: float | None = declare(
        None, POSITIVE, "a record is gain·y + offset; unset: `track` finds the gain"
    )
    offset: float | None = declare(None, REAL, "in the record's unit; unset: `track` finds it")
    phase: float | None = declare(
        None,
        REAL,
        "for `track`: the spin's angle from x when a record starts; unset: unknown",
        "rad",
    )
    fitted_model: str | None = declare(
        None,
        TEXT,
        "for `track`: the envelope, background and noise that a fit has learnt",
        static=True,
    )


class Run(eqx.Module):
    """What to compute, and how finely."""

    duration: float = declare(0.01, POSITIVE, "simulated time", "s", static=True)
    trajectories: int = declare(1000, count(1, 10**9), "number of trajectories", static=True)
    seed: int = declare(0, count(0, 2**32 - 1), "seed of the random numbers", static=True)
    points: int = declare(500, count(1, 10**6), "saved times, the last at `duration`", static=True)
    spacing: str = declare("linear", choice("linear", "log"), '"linear" or "log"', static=True)
    first_time: float | None = declare(
        None, POSITIVE, "first saved time of log spacing; unset: duration/10⁴", "s", static=True
    )
    examples: int = declare(3, count(0, 10**4), "trajectories that are kept whole", static=True)
    atoms: str = declare(
        "gaussian",
        choice("gaussian", "exact", "hyperfine"),
        '"gaussian", "exact" or "hyperfine"',
        static=True,
    )
    smooth: bool = declare(False, FLAG, "also run the smoother", static=True)
    record: bool = declare(
        False, FLAG, "keep the first trajectory's photocurrent and control for `track`", static=True
    )
    precision: str = declare(
        "double", choice("double", "single"), '"double" or "single"', static=True
    )
    dt: float | None = declare(
        None, POSITIVE, "the step; unset: chosen from the loop's rates", "s", static=True
    )


class Sections(eqx.Module):
    """An experiment's settings, without the methods that users call on it."""

    sensor: Sensor = eqx.field(default_factory=Orientation)
    field: Field = eqx.field(default_factory=OrnsteinUhlenbeck)
    filter: Estimator = eqx.field(default_factory=EKF)
    control: Controller = eqx.field(default_factory=LQR)
    readout: Readout = eqx.field(default_factory=Readout)
    run: Run = eqx.field(default_factory=Run)
    coil: Coil = eqx.field(default_factory=Coil)
    modulation: Modulation = eqx.field(default_factory=Modulation)
    vapour: Vapour = eqx.field(default_factory=Vapour)
    cells: Layout = eqx.field(default_factory=Layout)


SectionsType = TypeVar("SectionsType", bound=Sections)
