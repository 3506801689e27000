"""One experiment, ready to run."""

from typing import NamedTuple

from jaxmag.compile.runner import Backend
from jaxmag.jobs.experiment.experiment import Experiment
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.timing.grid import Grid


class Job(NamedTuple):
    experiment: Experiment
    loop: Loop
    grid: Grid
    notes: tuple[str, ...] = ()  # the reasons to distrust it that are known beforehand
    backend: Backend = Backend()
