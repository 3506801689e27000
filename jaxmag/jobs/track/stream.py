"""The filter on a stream of samples, block by block."""

import jax
import numpy as np
import xarray as xr

from jaxmag.compile.runner import NATIVE, XLA, check_backend
from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import announce
from jaxmag.jobs.experiment.experiment import Experiment, validate
from jaxmag.jobs.results import datasets
from jaxmag.loop.record_filter import Samples
from jaxmag.loop.timing.grid import with_sample_period
from jaxmag.model.model import resolve

from . import resolution
from .blocks import (
    BLOCK,
    assign_backend,
    blank_curves,
    drop_padding,
    extract_estimates,
    make_block,
    prepare_filter,
    present_samples,
    run_block,
)
from .fitting.regression.noise import MOST_ORDER
from .inputs import Series, check_control, check_photocurrent
from .lock import explain_lost_lock

_PIECE = 4 * BLOCK  # samples at a time; in fewer, the host's work would rival the kernel's


class Tracker:
    """The filter of `track`, for a stream that comes block by block.

    Blocks of any size give the same estimates as one piece. Time counts from the start of the first
    sample, when the atoms were pumped. A tracker carries its state, and can be pickled.

    Args:
        experiment: One with a `readout.sample_period`. Its `readout.gain` and `readout.offset` are
            1 and 0 unless they are set, as they are in the experiment of a result of `track`.
        backend: As for `simulate`.

    Examples:
        >>> sampled = {"readout.sample_period": 1e-6, "run.record": True, "run.trajectories": 1}
        >>> experiment = jm.preset("ou").replace(sampled)
        >>> run, tracker = jm.simulate(experiment), jm.Tracker(experiment)
        >>> for block in (slice(0, 4000), slice(4000, None)):
        ...     latest = tracker.feed(run.photocurrent[block], run.recorded_control[block])
        >>> np.allclose(latest.omega_estimate, run.recorded_estimate[4000:], atol=1e-6)
        True
    """

    _first: tuple[tuple[np.ndarray, np.ndarray | None], ...] = ()  # blocks, with their controls

    @compute_in_double
    def __init__(self, experiment: Experiment, *, backend: str = "auto") -> None:
        self._model = with_sample_period(resolve(validate(experiment))).with_run(smooth=False)
        self._record_filter = prepare_filter(self._model)
        self._wanted = check_backend(backend)
        self._backend = XLA
        self._state = None
        self._count = 0
        self._latest = np.zeros(0)  # the last few samples, which whitening needs

    def _choose_backend(self, samples: Samples, done: int, total: int) -> None:
        """A stream may grow into the native kernel, which is tried again whenever it doubles."""
        real = drop_padding(samples)
        doubles = (done + len(real.real)).bit_length() > done.bit_length()
        if self._backend == XLA or (self._backend == NATIVE and doubles):
            self._backend = assign_backend(self._record_filter, lambda: real, self._wanted, total)

    def _try_step(self, values: np.ndarray, control: np.ndarray | None) -> None:
        """Keep the first samples, until there are enough to try the step on."""
        if self._count >= resolution.TRIED or not resolution.needs_trial(self._model):
            return
        head = slice(resolution.TRIED)
        self._first += ((values[head], None if control is None else control[head]),)
        if self._count + len(values) >= resolution.TRIED:
            first = jax.tree.map(lambda *blocks: np.concatenate(blocks), *self._first)
            announce(resolution.explain_coarse_step(self._model, *first))

    @compute_in_double
    def feed(self, photocurrent: Series, control: Series | None = None) -> xr.Dataset:
        """Filter the next block.

        Args:
            photocurrent: The samples, in the record's unit. NaN is a missing one. Several probes
                have a column each.
            control: The command (rad/s) that followed each sample. It is needed unless
                `control.kind` is `"none"`. Several coils have a column each.

        Returns:
            A dataset over the block's `time` (s), with `omega_estimate` (rad/s) and, if the
            estimator has them, `filter_variance` (rad²/s²) and the normalised `innovation`. A
            lock-in gives `locked`, and warns where that is 0.
        """
        if (control is not None) != bool(self._model.coils):
            raise ValueError(
                'A block comes with its control, unless control.kind = "none"; here it is '
                f"{self._model.controller.kind!r}."
            )
        values = check_photocurrent(self._model, photocurrent)
        control = None if control is None else check_control(self._model, control, len(values))
        found = blank_curves(self._model, self._record_filter, len(values))
        # The tracker itself changes only at the end, so that an error leaves it as it was.
        state = self._state
        latest = self._latest
        total = self._count + len(values)
        for first in range(0, len(values), _PIECE):
            span = slice(first, first + _PIECE)
            done = self._count + first
            commands = None if control is None else control[span]
            piece = values[span]
            samples, _ = make_block(self._model, done, piece, commands, len(piece), latest)
            latest = np.append(latest, piece[-MOST_ORDER:])[-MOST_ORDER:]
            self._choose_backend(samples, done, total)
            state, output = run_block(self._record_filter, state, samples, self._backend)
            estimates = extract_estimates(self._model, output, present_samples(samples))
            for name, part in estimates.items():
                found[name][span] = part
        times = np.arange(self._count + 1, total + 1) * self._record_filter.sampling.period
        announce(explain_lost_lock(self._model, found.get("locked"), self._count))
        self._try_step(values, control)
        # On the host, since unpickling would round JAX's arrays where 64-bit floats are off.
        self._state = jax.device_get(state)
        self._count = total
        self._latest = latest
        attrs = datasets.origin_attrs(self._model.truth) | self._backend.attrs
        variables = datasets.over("time", found | {"time": times})
        return xr.Dataset(datasets.with_axes(self._model, variables), attrs=attrs)
