"""The limits on a job's size, which are checked on the whole job before any of it runs."""

import dataclasses

from jaxmag.loop.timing.grid import Grid, count_steps
from jaxmag.model.model import Model
from jaxmag.model.sensors.atoms.choice import atoms_cost
from jaxmag.model.settings.sections import Run

MOST_WORK = 1e12  # steps × trajectories: about a day on two cores
MOST_VALUES = 5 * 10**7  # in any one variable of a result
MOST_RECORDED = MOST_VALUES // 10


def step_cost(model: Model) -> float:
    """The rough cost of one step of one trajectory, relative to the Gaussian model's."""
    return sum(atoms_cost(cell.sensor, model.run.atoms) for cell in model.truth.cells)


def check_values(runs: int, points: int, examples: int = 0) -> None:
    """Refuse a result with `runs` runs side by side, each as large as the largest."""
    if runs * points * max(examples, 1) <= MOST_VALUES:
        return
    factors = []
    if runs > 1:
        factors.append(f"{runs:,} runs")
    if examples > 1:
        factors.append(f"run.examples = {examples:,}")
    raise ValueError(
        f"{' × '.join(factors)} × run.points = {points:,} is over the limit of {MOST_VALUES:,} "
        "values in a variable. Lower one of them."
    )


def count_examples(run: Run) -> int:
    return min(run.examples, run.trajectories)


@dataclasses.dataclass
class Budget:
    """The work of a job's runs so far, in steps of the Gaussian model."""

    work: float = 0.0
    runs: int = 0

    def add(self, model: Model, grid: Grid, repeats: float = 1.0) -> None:
        """Count a run, or refuse it if it or the whole job is too large."""
        run = model.run
        steps = int(count_steps(grid)[-1])
        cost = step_cost(model)
        self.work += repeats * steps * run.trajectories * cost
        self.runs += 1
        if self.work > MOST_WORK:
            others = f", with the job's {self.runs - 1:,} runs before it," if self.runs > 1 else ""
            again = f", {repeats:,.0f} times over," if repeats > 1 else ""
            raise ValueError(
                f"run.trajectories = {run.trajectories:,} of {steps:,} steps each{again}{others} "
                f"is over the limit of {MOST_WORK / cost:.2g} steps in all. Lower it or "
                "run.duration, or split the job."
            )
        check_values(1, run.points, count_examples(run))
        samples = grid.segments.samples.sum()
        if run.record and samples > MOST_RECORDED:
            raise ValueError(
                f"run.record would hold {samples:,} samples, over the limit of "
                f"{MOST_RECORDED:,}. Raise readout.sample_period or lower run.duration."
            )
