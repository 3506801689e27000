"""The conditional state on the Bloch sphere."""

from typing import cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxmag.core.rules import check_value, count
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.simulate.execution import chunks
from jaxmag.jobs.simulate.planning import plan_job
from jaxmag.model.model import resolve
from jaxmag.model.sensors.atoms.exact import ExactAtoms, husimi
from jaxmag.model.sensors.spin_half import SpinHalf


def plot_state(experiment: Experiment, trajectory: int = 0) -> Figure:
    """Draw Husimi's Q of the exact conditional state: when pumped, and at the end of the run.

    Args:
        experiment: One with `run.atoms = "exact"`.
        trajectory: The number of the trajectory to draw, from 0.

    Returns:
        A Matplotlib figure with two maps of the Bloch sphere.

    Examples:
        >>> figure = jm.plot_state(jm.preset("ou-exact"))
        >>> figure.axes[0].get_title()
        'N = 30, pumped (+x at the centre, +z at the top)'
    """
    if validate(experiment).run.atoms != "exact":
        raise ValueError(
            'plot_state needs run.atoms = "exact": the Gaussian model has no density matrix.'
        )
    job = plan_job(resolve(experiment))
    first = check_value("trajectory", trajectory, count(0, 10**9))
    _, final = chunks.run_trajectories(job, first, 1)
    states = {
        "pumped": cast(ExactAtoms, job.loop.atoms[0]).pump(cast(SpinHalf, job.loop.sensor)),
        f"at t = {experiment.run.duration:g} s": final.atoms[0][0],
    }
    polar = np.linspace(0, np.pi, 121)
    azimuth = np.linspace(-np.pi, np.pi, 241)
    densities = [husimi(np.asarray(state), polar, azimuth) for state in states.values()]
    figure, axes = plt.subplots(
        2, figsize=(7, 6.4), layout="constrained", subplot_kw={"projection": "hammer"}
    )
    # The layout does not see a map's tick labels, and would cut them off.
    figure.set_layout_engine("constrained", rect=(0.04, 0, 0.96, 1))
    image = None
    for ax, title, density in zip(axes, states, densities, strict=True):
        image = ax.pcolormesh(
            azimuth,
            np.pi / 2 - polar,
            density,
            shading="gouraud",
            cmap="Blues",
            vmin=0,
            vmax=np.max(densities),
        )
        ax.set_xticks(np.radians([-90, 0, 90]), ["−y", "", "+y"])
        ax.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        ax.set_title(
            f"N = {experiment.sensor.n_atoms:g}, {title} (+x at the centre, +z at the top)",
            fontsize=10,
        )
        ax.grid(alpha=0.4, linewidth=0.5)
    figure.colorbar(image or axes[0], ax=axes, label="Husimi Q (1/sr)", shrink=0.7)
    return figure
