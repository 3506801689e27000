"""A fast, differentiable simulator of a spin-squeezed atomic magnetometer under feedback."""

import importlib
from typing import TYPE_CHECKING, Any

from .base import runtime as _runtime
from .base.messages import JaxmagWarning as JaxmagWarning
from .base.version import __version__ as __version__

_runtime.configure()

if TYPE_CHECKING:
    from .analysis.predict import predict as predict
    from .analysis.spectrum import spectrum as spectrum
    from .base.settings import setting as setting
    from .controllers.base import Controller as Controller
    from .controllers.base import Signals as Signals
    from .estimators.base import Estimator as Estimator
    from .experiment.bounds import quantum_limit as quantum_limit
    from .experiment.experiment import Experiment as Experiment
    from .fields.base import Field as Field
    from .firmware.export import export as export
    from .io.experiments import load_experiment as load_experiment
    from .io.experiments import preset as preset
    from .io.results import load_result as load_result
    from .io.results import save_result as save_result
    from .linear.curves import Curves as Curves
    from .loop.grid import Grid as Grid
    from .loop.scan import Observables as Observables
    from .montecarlo.planning import time_grid as time_grid
    from .montecarlo.pure import State as State
    from .montecarlo.pure import init as init
    from .montecarlo.pure import rollout as rollout
    from .montecarlo.pure import step as step
    from .montecarlo.simulate import simulate as simulate
    from .montecarlo.sweep import sweep as sweep
    from .plots import plot as plot
    from .plots.sphere import plot_state as plot_state
    from .records import read_record as read_record
    from .sensors.base import Sensor as Sensor
    from .sensors.probe import measurement_strength as measurement_strength
    from .sensors.vapour import vapour as vapour
    from .tracking.stream import Tracker as Tracker
    from .tracking.track import track as track
    from .tuning.tune import tune as tune
    from .tuning.tuned import Tuned as Tuned

# Names load on first use, so that `jaxmag --help` does not wait for JAX.
_HOMES = {
    "Controller": "controllers.base",
    "Curves": "linear.curves",
    "Estimator": "estimators.base",
    "Experiment": "experiment.experiment",
    "Field": "fields.base",
    "Grid": "loop.grid",
    "Observables": "loop.scan",
    "Sensor": "sensors.base",
    "Signals": "controllers.base",
    "State": "montecarlo.pure",
    "Tracker": "tracking.stream",
    "Tuned": "tuning.tuned",
    "export": "firmware.export",
    "init": "montecarlo.pure",
    "load_experiment": "io.experiments",
    "load_result": "io.results",
    "measurement_strength": "sensors.probe",
    "plot": "plots",
    "plot_state": "plots.sphere",
    "predict": "analysis.predict",
    "preset": "io.experiments",
    "quantum_limit": "experiment.bounds",
    "read_record": "records",
    "rollout": "montecarlo.pure",
    "save_result": "io.results",
    "setting": "base.settings",
    "simulate": "montecarlo.simulate",
    "spectrum": "analysis.spectrum",
    "step": "montecarlo.pure",
    "sweep": "montecarlo.sweep",
    "time_grid": "montecarlo.planning",
    "track": "tracking.track",
    "tune": "tuning.tune",
    "vapour": "sensors.vapour",
}
__all__ = ["JaxmagWarning", "__version__", *_HOMES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmag' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
