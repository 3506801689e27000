"""A fast, differentiable simulator of a spin-squeezed atomic magnetometer under feedback."""

import importlib
from typing import TYPE_CHECKING, Any

from .core import runtime as _runtime
from .core.messages import JaxmagWarning as JaxmagWarning
from .core.version import __version__ as __version__

_runtime.configure()

if TYPE_CHECKING:
    from .core.settings import setting as setting
    from .jobs.calibrate.calibrate import calibrate as calibrate
    from .jobs.calibrate.calibrated import Calibrated as Calibrated
    from .jobs.experiment.experiment import Experiment as Experiment
    from .jobs.experiment.files import load_experiment as load_experiment
    from .jobs.experiment.files import preset as preset
    from .jobs.experiment.limits import quantum_limit as quantum_limit
    from .jobs.export.export import export as export
    from .jobs.predict.predict import predict as predict
    from .jobs.predict.steady_state import steady_state as steady_state
    from .jobs.results.files import load_result as load_result
    from .jobs.results.files import save_result as save_result
    from .jobs.simulate.pure import State as State
    from .jobs.simulate.pure import init as init
    from .jobs.simulate.pure import rollout as rollout
    from .jobs.simulate.pure import step as step
    from .jobs.simulate.pure import time_grid as time_grid
    from .jobs.simulate.simulate import simulate as simulate
    from .jobs.simulate.sweep import sweep as sweep
    from .jobs.spectrum.spectrum import spectrum as spectrum
    from .jobs.track.stream import Tracker as Tracker
    from .jobs.track.track import track as track
    from .jobs.tune.tune import tune as tune
    from .jobs.tune.tuned import Tuned as Tuned
    from .loop.linear.curves import Curves as Curves
    from .loop.linear.frequency.traced import Spectrum as Spectrum
    from .loop.linear.resonance import SteadyState as SteadyState
    from .loop.scan import Observables as Observables
    from .loop.timing.grid import Grid as Grid
    from .model.controllers.base import Controller as Controller
    from .model.controllers.base import Signals as Signals
    from .model.controllers.base import VectorController as VectorController
    from .model.estimators.base import Estimator as Estimator
    from .model.estimators.base import VectorEstimator as VectorEstimator
    from .model.fields.base import Field as Field
    from .model.fields.base import VectorField as VectorField
    from .model.parts.hooks import closed_form as closed_form
    from .model.sensors.base import Sensor as Sensor
    from .model.sensors.cells.probe import measurement_strength as measurement_strength
    from .model.sensors.cells.vapour import vapour as vapour
    from .model.sensors.vector import VectorSensor as VectorSensor
    from .plots import plot as plot
    from .plots.sphere import plot_state as plot_state
    from .records import read_record as read_record

# Names load on first use, so that `jaxmag --help` does not wait for JAX.
_HOMES = {
    "Calibrated": "jobs.calibrate.calibrated",
    "Controller": "model.controllers.base",
    "Curves": "loop.linear.curves",
    "Estimator": "model.estimators.base",
    "Experiment": "jobs.experiment.experiment",
    "Field": "model.fields.base",
    "Grid": "loop.timing.grid",
    "Observables": "loop.scan",
    "Sensor": "model.sensors.base",
    "Signals": "model.controllers.base",
    "Spectrum": "loop.linear.frequency.traced",
    "State": "jobs.simulate.pure",
    "SteadyState": "loop.linear.resonance",
    "Tracker": "jobs.track.stream",
    "Tuned": "jobs.tune.tuned",
    "VectorController": "model.controllers.base",
    "VectorEstimator": "model.estimators.base",
    "VectorField": "model.fields.base",
    "VectorSensor": "model.sensors.vector",
    "calibrate": "jobs.calibrate.calibrate",
    "closed_form": "model.parts.hooks",
    "export": "jobs.export.export",
    "init": "jobs.simulate.pure",
    "load_experiment": "jobs.experiment.files",
    "load_result": "jobs.results.files",
    "measurement_strength": "model.sensors.cells.probe",
    "plot": "plots",
    "plot_state": "plots.sphere",
    "predict": "jobs.predict.predict",
    "preset": "jobs.experiment.files",
    "quantum_limit": "jobs.experiment.limits",
    "read_record": "records",
    "rollout": "jobs.simulate.pure",
    "save_result": "jobs.results.files",
    "setting": "core.settings",
    "simulate": "jobs.simulate.simulate",
    "spectrum": "jobs.spectrum.spectrum",
    "steady_state": "jobs.predict.steady_state",
    "step": "jobs.simulate.pure",
    "sweep": "jobs.simulate.sweep",
    "time_grid": "jobs.simulate.pure",
    "track": "jobs.track.track",
    "tune": "jobs.tune.tune",
    "vapour": "model.sensors.cells.vapour",
}
__all__ = ["JaxmagWarning", "__version__", *_HOMES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmag' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
