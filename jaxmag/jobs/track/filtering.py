"""The filter and the smoother over a whole record."""

import math

import jax
import numpy as np

from jaxmag.compile.runner import Backend
from jaxmag.compile.xla import compile_cached
from jaxmag.core.progress import progress_bar
from jaxmag.model.estimators.smoother import backward_pass
from jaxmag.model.model import Model

from . import blocks
from .blocks import record_period
from .fitting.regression.noise import MOST_ORDER

# A kernel is tried on these, from all over the record.
_EXCERPTS = 8
_EXCERPT = 64  # samples

_backward_pass = compile_cached(backward_pass)


def filter_record(
    model: Model,
    values: np.ndarray,
    control: np.ndarray | None,
    progress: bool | None,
    wanted: str,
) -> tuple[dict[str, np.ndarray], float | None, Backend]:
    """The smoother reruns each block from its saved start, so that memory stays flat."""
    record_filter = blocks.prepare_filter(model)
    spans = [slice(i, i + blocks.BLOCK) for i in range(0, len(values), blocks.BLOCK)]
    curves: dict[str, np.ndarray] = {}

    def samples_in(block: slice) -> blocks.Block:
        commands = None if control is None else control[block]
        return blocks.make_block(
            model,
            block.start,
            values[block],
            commands,
            blocks.BLOCK,
            values[max(block.start - MOST_ORDER, 0) : block.start],
        )

    def store(block: slice, parts: dict[str, np.ndarray]) -> None:
        for name, part in parts.items():
            if name not in curves:
                curves[name] = np.empty(len(values))
            curves[name][block] = part[: len(values[block])]

    firsts = np.unique(np.linspace(0, max(len(values) - _EXCERPT, 0), _EXCERPTS).astype(int))
    excerpts = (blocks.drop_padding(samples_in(slice(i, i + _EXCERPT)).samples) for i in firsts)
    tried = jax.tree.map(lambda *columns: np.concatenate(columns), *excerpts)
    backend = blocks.assign_backend(record_filter, tried, wanted, len(values))
    state, starts, log_likelihood = None, [], 0.0
    with progress_bar(len(values) * (1 + model.run.smooth), "samples", progress) as report:
        for block in spans:
            starts += [state] if model.run.smooth else []
            samples, log_scale = samples_in(block)
            present = blocks.present_samples(samples)
            state, output = blocks.run_block(record_filter, state, samples, backend)
            store(block, blocks.extract_estimates(model, output, present))
            if output.innovation is not None:
                misfit = np.sum(output.innovation**2 / 2 + output.log_spread) + np.sum(log_scale)
                log_likelihood -= misfit + present.sum() * math.log(2 * math.pi) / 2
            report(len(present))
        later = None
        for block, state in reversed(list(zip(spans, starts, strict=False))):
            output = blocks.run_block(record_filter, state, samples_in(block).samples, backend)[1]
            assert output.smoother
            later, correction, reduction = _backward_pass(output.smoother, later)
            size = len(values[block])
            smoothed = {
                "omega_smoothed": curves["omega_estimate"][block] + np.asarray(correction)[:size],
                "smoothed_variance": curves["filter_variance"][block]
                - np.asarray(reduction)[:size],
            }
            store(block, smoothed)
            report(size)
    return curves, float(log_likelihood) if "innovation" in curves else None, backend


def widen_bands(curves: dict[str, np.ndarray], moved: dict[str, np.ndarray]) -> None:
    """Allow for a setting's error, given the curves with that setting moved by it."""
    pairs = (("omega_estimate", "filter_variance"), ("omega_smoothed", "smoothed_variance"))
    for estimate, variance in pairs:
        if variance in curves:
            curves[variance] += (moved[estimate] - curves[estimate]) ** 2


def reconstruct(model: Model, values: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """A fitted model's record, at the phase that the estimate gives; NaN where it is left out."""
    front, k = blocks.front_end_of(model), np.arange(len(values))
    assert front
    cleaned = front.clean(k, values - (model.readout.offset or 0.0))
    real, imaginary = front.signal.phasor_at(k)
    shift = omega - blocks.larmor_shift(model)
    wave = (real + 1j * imaginary) * np.exp(1j * record_period(model) * np.cumsum(shift))
    for own in np.split(k, front.signal.starts[1:]):  # each shot's phase is free
        known = own[np.isfinite(cleaned[own] + wave[own].real)]
        basis = np.stack([wave[known].imag, wave[known].real], axis=1)
        wave[own] *= complex(*np.linalg.lstsq(basis, cleaned[known], rcond=None)[0])
    return values - cleaned + wave.imag
