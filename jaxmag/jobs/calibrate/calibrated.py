"""What `calibrate` gives for an experiment."""

import dataclasses
import itertools

import xarray as xr

from jaxmag.core.messages import with_error
from jaxmag.jobs.experiment.experiment import Experiment

_STRONG = 0.8  # a correlation that the report names


@dataclasses.dataclass(frozen=True, repr=False)
class Calibrated:
    """The settings that make a record most likely. Print it for a report, or `plot` it.

    Attributes:
        experiment: The one that was given, with these settings and the record's sample period.
        stderr: Each setting's standard error by its name, in its unit. It is infinite if the
            record has no information on it.
        correlation: That of the errors, over `setting` and `other_setting`.
        confounded: Groups of settings that the record cannot tell apart. One alone is not
            determined.
        log_likelihood: That of the record, by which to compare two models.
        warnings: The reasons to distrust it.

    Examples:
        >>> run = {"record": True, "trajectories": 1, "duration": 1.0}
        >>> true = jm.preset("pumped").replace({"readout.sample_period": 2e-5, "run": run})
        >>> found = jm.calibrate(jm.simulate(true), true, free=["field.q"])
        >>> print(list(found.stderr), found.confounded)
        ['field.q'] ()
    """

    experiment: Experiment
    stderr: dict[str, float]
    correlation: xr.DataArray
    confounded: tuple[tuple[str, ...], ...]
    log_likelihood: float
    warnings: tuple[str, ...]
    _result: xr.Dataset

    def __repr__(self) -> str:
        lines = [f"The most likely settings, at a log-likelihood of {self.log_likelihood:.1f}:"]
        for name, stderr in self.stderr.items():
            lines.append(f"  {name:<32} {with_error(self.experiment[name], stderr)}")
        for first, second in itertools.combinations(self.stderr, 2):
            correlation = float(self.correlation.loc[first, second])
            if abs(correlation) > _STRONG:
                lines.append(f"The errors of {first} and {second} correlate by {correlation:.3f}.")
        return "\n".join(lines)

    def to_dataset(self) -> xr.Dataset:
        """Gather the calibration in one result.

        Returns:
            A dataset for `save_result`, whose experiment is the calibrated one.
        """
        return self._result.assign_attrs(report=repr(self))
