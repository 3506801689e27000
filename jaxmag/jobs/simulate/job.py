"""One model, ready to run."""

from typing import NamedTuple

from jaxmag.compile.runner import XLA, Backend
from jaxmag.loop.closed_loop import Loop
from jaxmag.loop.timing.grid import Grid
from jaxmag.model.model import Model


class Job(NamedTuple):
    """`notes` are the reasons to distrust it that are known beforehand.

    `checkpoint_names` are those under which it may have been saved. It is saved under the first.
    """

    model: Model
    loop: Loop
    grid: Grid
    notes: tuple[str, ...] = ()
    backend: Backend = XLA
    checkpoint_names: tuple[str, ...] = ()
