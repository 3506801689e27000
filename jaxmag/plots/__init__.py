"""Figures."""

from typing import Any

from matplotlib.figure import Figure

from .runs import run_figure
from .sweeps import sweep_figure
from .tracking import track_figure
from .tuning import tuning_figure


def plot(result: Any) -> Figure:
    """The standard figure of a result of `simulate`, `predict`, `sweep`, `tune` or `track`."""
    result = (
        result.to_dataset()
        if hasattr(result, "undetermined") and hasattr(result, "to_dataset")
        else result
    )
    job = getattr(result, "attrs", {}).get("job")
    if job not in ("run", "predict", "sweep", "tune", "track"):
        raise ValueError(f"plot needs a result of jaxmag, not this {type(result).__name__}.")
    if job == "sweep" and set(result.attrs["swept"].split(",")) & set(result.dims):
        return sweep_figure(result)
    return {"tune": tuning_figure, "track": track_figure}.get(job, run_figure)(result)
