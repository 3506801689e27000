"""One experiment, ready to run."""

from typing import NamedTuple

from ..codegen.backends import Backend
from ..experiment.experiment import Experiment
from ..loop.closed_loop import Loop
from ..loop.grid import Grid


class Job(NamedTuple):
    experiment: Experiment
    loop: Loop
    grid: Grid
    notes: tuple[str, ...] = ()  # the reasons to distrust it that are known beforehand
    backend: Backend = Backend()
