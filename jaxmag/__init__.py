"""A fast, differentiable simulator of a spin-squeezed atomic magnetometer under feedback."""

import importlib
from typing import TYPE_CHECKING, Any

from .base import runtime as _runtime
from .base.messages import JaxmagWarning as JaxmagWarning
from .base.version import __version__ as __version__

_runtime.configure()

if TYPE_CHECKING:
    from .estimation.control import Controller as Controller
    from .io.experiments import load_experiment as load_experiment
    from .io.experiments import preset as preset
    from .io.results import load_result as load_result
    from .io.results import save_result as save_result
    from .loop.bounds import quantum_limit as quantum_limit
    from .loop.experiment import Experiment as Experiment
    from .physics.fields import Field as Field
    from .physics.probe import measurement_strength as measurement_strength
    from .plots import plot as plot
    from .plots.sphere import plot_state as plot_state
    from .records import read_record as read_record
    from .studies.planning import time_grid as time_grid
    from .studies.predict import predict as predict
    from .studies.pure import init as init
    from .studies.pure import rollout as rollout
    from .studies.pure import step as step
    from .studies.simulate import simulate as simulate
    from .studies.stream import Tracker as Tracker
    from .studies.sweep import sweep as sweep
    from .studies.track import track as track
    from .studies.tune import tune as tune

# Names load on first use, so that `jaxmag --help` does not wait for JAX.
_HOMES = {
    "Controller": "estimation.control",
    "Experiment": "loop.experiment",
    "Field": "physics.fields",
    "Tracker": "studies.stream",
    "init": "studies.pure",
    "load_experiment": "io.experiments",
    "load_result": "io.results",
    "measurement_strength": "physics.probe",
    "plot": "plots",
    "plot_state": "plots.sphere",
    "predict": "studies.predict",
    "preset": "io.experiments",
    "quantum_limit": "loop.bounds",
    "read_record": "records",
    "rollout": "studies.pure",
    "save_result": "io.results",
    "simulate": "studies.simulate",
    "step": "studies.pure",
    "sweep": "studies.sweep",
    "time_grid": "studies.planning",
    "track": "studies.track",
    "tune": "studies.tune",
}
__all__ = ["JaxmagWarning", "__version__", *_HOMES]  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmag' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
