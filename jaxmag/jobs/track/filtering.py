"""The filter and the smoother over a whole record."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmag.compile.runner import Backend
from jaxmag.compile.xla import compile_cached
from jaxmag.core.progress import progress_bar
from jaxmag.loop.record_filter import FilterState, Samples
from jaxmag.model.estimators.smoother import backward_pass
from jaxmag.model.model import Model

from . import blocks
from .blocks import record_period
from .fitting.regression.noise import MOST_ORDER

# A kernel is tried on these, from all over the record.
_EXCERPTS = 8
_EXCERPT = 64  # samples

_backward_pass = compile_cached(backward_pass)


class Filtered(NamedTuple):
    """`log_likelihood` is None for an estimator that gives no innovations."""

    curves: dict[str, np.ndarray]
    log_likelihood: float | None
    backend: Backend


class _Record(NamedTuple):
    model: Model
    values: np.ndarray
    control: np.ndarray | None

    def block(self, span: slice) -> blocks.Block:
        commands = None if self.control is None else self.control[span]
        earlier = self.values[max(span.start - MOST_ORDER, 0) : span.start]
        return blocks.make_block(
            self.model, span.start, self.values[span], commands, blocks.BLOCK, earlier
        )

    def excerpts(self) -> Samples:
        last = max(len(self.values) - _EXCERPT, 0)
        firsts = np.unique(np.linspace(0, last, _EXCERPTS).astype(int))
        padded = (self.block(slice(first, first + _EXCERPT)).samples for first in firsts)
        pieces = map(blocks.drop_padding, padded)
        return jax.tree.map(lambda *columns: np.concatenate(columns), *pieces)


def filter_record(
    model: Model,
    values: np.ndarray,
    control: np.ndarray | None,
    progress: bool | None,
    wanted: str,
) -> Filtered:
    """The smoother reruns each block from its saved start, so that memory stays flat."""
    record = _Record(model, values, control)
    record_filter = blocks.prepare_filter(model)
    backend = blocks.assign_backend(record_filter, record.excerpts, wanted, len(values))
    curves: dict[str, np.ndarray] = {}

    def store(span: slice, parts: dict[str, np.ndarray]) -> None:
        for name, part in parts.items():
            if name not in curves:
                curves[name] = np.empty((len(values), *part.shape[1:]))
            curves[name][span] = part

    state = None
    starts: list[tuple[slice, FilterState | None]] = []
    log_likelihood = 0.0
    passes = 2 if model.run.smooth else 1
    with progress_bar(passes * len(values), "samples", progress) as report:
        for first in range(0, len(values), blocks.BLOCK):
            span = slice(first, first + blocks.BLOCK)
            if model.run.smooth:
                starts.append((span, state))
            samples, log_scale = record.block(span)
            present = blocks.present_samples(samples)
            state, output = blocks.run_block(record_filter, state, samples, backend)
            store(span, blocks.extract_estimates(model, output, present))
            if output.innovation is not None:
                misfit = np.sum(output.innovation**2 / 2 + output.log_spread) + np.sum(log_scale)
                log_likelihood -= misfit + present.sum() * math.log(2 * math.pi) / 2
            report(len(present))

        adjoint = None
        for span, state in reversed(starts):
            _, output = blocks.run_block(record_filter, state, record.block(span).samples, backend)
            assert output.smoother
            adjoint, correction, reduction = _backward_pass(output.smoother, adjoint)
            size = len(values[span])
            omega = curves["omega_estimate"][span] + np.asarray(correction)[:size]
            variance = curves["filter_variance"][span] - np.asarray(reduction)[:size]
            store(span, {"omega_smoothed": omega, "smoothed_variance": variance})
            report(size)
    return Filtered(curves, float(log_likelihood) if "innovation" in curves else None, backend)


def widen_bands(curves: dict[str, np.ndarray], moved: dict[str, np.ndarray]) -> None:
    """Allow for a setting's error, given the curves with that setting moved by it."""
    pairs = (("omega_estimate", "filter_variance"), ("omega_smoothed", "smoothed_variance"))
    for estimate, variance in pairs:
        if variance in curves:
            curves[variance] += (moved[estimate] - curves[estimate]) ** 2


def reconstruct(model: Model, values: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """A fitted model's record, at the phase that the estimate gives; NaN where it is left out."""
    front = blocks.front_end_of(model)
    assert front
    index = np.arange(len(values))
    cleaned = front.clean(index, values - (model.readout.offset or 0.0))
    real, imaginary = front.signal.phasor_at(index)
    summed_omega = np.cumsum(omega - blocks.larmor_shift(model))
    wave = (real + 1j * imaginary) * np.exp(1j * record_period(model) * summed_omega)
    for shot in np.split(index, front.signal.starts[1:]):  # each one's phase is free
        known = shot[np.isfinite(cleaned[shot] + wave[shot].real)]
        basis = np.stack([wave[known].imag, wave[known].real], axis=1)
        wave[shot] *= complex(*np.linalg.lstsq(basis, cleaned[known], rcond=None)[0])
    return values - cleaned + wave.imag
