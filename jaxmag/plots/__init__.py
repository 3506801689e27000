"""Figures."""

from typing import TYPE_CHECKING, cast

import xarray as xr
from matplotlib.figure import Figure

from .calibrations import calibration_figure
from .noise import noise_figure
from .resonances import point_figure, resonance_figure
from .runs import run_figure
from .spectra import sensitivity_figure
from .sweeps import sweep_figure
from .tracking import track_figure
from .tuning import tuning_figure

if TYPE_CHECKING:  # Optax is slow to import
    from jaxmag.jobs.calibrate.calibrated import Calibrated
    from jaxmag.jobs.tune.tuned import Tuned

_JOBS = ("run", "predict", "sweep", "tune", "track", "spectrum", "steady_state", "calibrate")


def plot(result: "xr.Dataset | Tuned | Calibrated") -> Figure:
    """Draw the standard figure of a result.

    Args:
        result: What a job returned, such as `simulate`, `sweep`, `spectrum` or `track`.

    Returns:
        A Matplotlib figure, which you can change further and save with its `savefig`.

    Examples:
        >>> figure = jm.plot(jm.predict(jm.preset("ou")))
        >>> figure.axes[-1].get_ylabel()
        'error (rad/s)'
    """
    if type(result).__name__ in ("Tuned", "Calibrated"):
        result = cast("Tuned", result).to_dataset()
    result = cast(xr.Dataset, result)
    job = getattr(result, "attrs", {}).get("job")
    if job not in _JOBS:
        raise ValueError(f"plot needs a result of jaxmag, not this {type(result).__name__}.")

    # One point that was selected from a sweep is drawn as a run.
    if job == "sweep" and set(result.attrs["swept"].split(",")) & set(result.dims):
        return resonance_figure(result) if "polarisation" in result else sweep_figure(result)
    if "polarisation" in result:
        return point_figure(result)
    if job == "track" and "model" in result and result["model"].notnull().any():
        from .fits import fit_figure  # it needs much of SciPy

        return fit_figure(result)
    figures = {
        "tune": tuning_figure,
        "track": track_figure,
        "spectrum": noise_figure if "density" in result else sensitivity_figure,
        "calibrate": calibration_figure,
    }
    return figures.get(job, run_figure)(result)
