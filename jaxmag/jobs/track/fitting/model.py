"""What a fit has learnt of a record, as an experiment keeps it and as a filter uses it."""

import dataclasses
import functools
import json
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics.algebra import Batched
from jaxmag.core.numerics.arrays import array_module

from .regression.noise import Noise
from .regression.terms import Baseline, Comb, Line, Term

MODEL_FORMAT = 1
_TERMS: dict[str, type[Term]] = {"line": Line, "comb": Comb, "baseline": Baseline}
_INTEGER_FIELDS = ("starts", "harmonics")


def _term_to_json(term: Term) -> dict[str, Any]:
    name = next(name for name, kind in _TERMS.items() if isinstance(term, kind))
    fields = {field: np.asarray(value).tolist() for field, value in vars(term).items()}
    return {"term": name} | fields


def _term_from_json(content: dict[str, Any]) -> Any:
    kind = _TERMS[content.pop("term")]
    fields = {}
    for field, value in content.items():
        if isinstance(value, list):
            fields[field] = np.array(value, int if field in _INTEGER_FIELDS else float)
        else:
            fields[field] = float(value)
    return kind(**fields)


@dataclasses.dataclass(frozen=True, eq=False)
class RecordModel:
    """All that the experiment's own settings do not say. Time counts samples of `period` seconds.

    The `signal` is relative to the settings' amplitude, phase, frequency and decay, and the
    `background` to their offset. `excluded` has the ranges [first, end) of samples that are left
    out. `unseen` is the error of the frequency (rad/s) that comes from all these being fitted.
    """

    period: float
    signal: Line
    background: tuple[Term, ...]
    reflections: np.ndarray
    excluded: np.ndarray
    unseen: float

    def to_text(self) -> str:
        content = {
            "format_version": MODEL_FORMAT,
            "period": self.period,
            "signal": _term_to_json(self.signal),
            "background": [_term_to_json(term) for term in self.background],
            "reflections": self.reflections.tolist(),
            "excluded": self.excluded.tolist(),
            "unseen": self.unseen,
        }
        return json.dumps(content, separators=(",", ":"), allow_nan=False)

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        model = cls(
            period=float(content["period"]),
            signal=_term_from_json(content["signal"]),
            background=tuple(map(_term_from_json, content["background"])),
            reflections=np.array(content["reflections"], float),
            excluded=np.array(content["excluded"], float).reshape(-1, 2),
            unseen=float(content["unseen"]),
        )
        # Arrays of the wrong lengths fail here, and not later inside a filter.
        for term in (model.signal, *model.background):
            term.value(np.append(0, model.signal.starts))
        return model

    @classmethod
    @functools.lru_cache(maxsize=8)
    def from_text(cls, text: str) -> Self:
        try:
            content = json.loads(text)
            version = content["format_version"]
            if version == MODEL_FORMAT:
                return cls._from_json(content)
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise ValueError(
                "readout.fitted_model is damaged. Unset it, or fit the record again."
            ) from None
        raise ValueError(
            f"readout.fitted_model has format version {version!r}, but this jaxmag reads "
            f"{MODEL_FORMAT}. Upgrade it."
        )


class Memory(NamedTuple):
    """The latest samples and phasors, newest first, and how many of them follow the last gap."""

    recent: Batched
    history: Batched


class Conditioned(NamedTuple):
    """Samples whose noise is white and of unit size, and the signal's phasor in that measure.

    `log_scale` is the logarithm of the unit, and `restart` marks a shot's start, if it is late.
    """

    value: Batched
    real: Batched
    imaginary: Batched
    log_scale: Batched
    restart: Batched


@dataclasses.dataclass(frozen=True, eq=False)
class FrontEnd:
    """The model in the record's unit."""

    signal: Line
    background: tuple[Term, ...]
    noise: Noise
    excluded: np.ndarray

    def clean(self, k: Batched, values: Batched) -> Batched:
        """Without the background, and NaN where they are left out."""
        xp = array_module((k, values))
        kept = True
        if self.excluded.size:
            edges = self.excluded.ravel()
            edges_passed = np.searchsorted(edges, k, "right") if xp is np else xp.sum(k >= edges)
            kept = edges_passed % 2 == 0
        background = sum(term.value(k) for term in self.background)
        return xp.where(kept, values - background, np.nan)

    def starts_shot(self, k: Batched) -> Batched:
        shot, _ = self.signal.locate(k)
        return (k == array_module(k).asarray(self.signal.starts)[shot]) & (k > 0)

    def initial_memory(self) -> Memory:
        return Memory(np.zeros((3, self.noise.order)), np.zeros(()))

    def condition_one(
        self, k: Batched, value: Batched, memory: Memory
    ) -> tuple[Memory, Conditioned]:
        """As `condition`, for one traced sample."""
        cleaned = self.clean(k, value)
        present = jnp.isfinite(cleaned)
        newest = jnp.stack([jnp.where(present, cleaned, 0), *self.signal.phasor_at(k)])
        recent = jnp.concatenate([newest[:, None], memory.recent], axis=1)
        # Rows are found by a product, since the order is a float like all of the state.
        chosen = (memory.history == np.arange(self.noise.order + 1)).astype(float)
        taps = chosen @ self.noise.taps
        value, real, imaginary = recent @ taps * present
        history = jnp.where(present, jnp.minimum(memory.history + 1, self.noise.order), 0)
        found = Conditioned(
            jnp.where(present, value, np.nan), real, imaginary, None, self.starts_shot(k)
        )
        return Memory(recent[:, :-1], history), found

    def condition(self, first: int, values: np.ndarray, earlier: np.ndarray) -> Conditioned:
        """Samples number first, first + 1, …, after the raw `earlier` ones."""
        k = np.arange(first - len(earlier), first + len(values))
        cleaned = self.clean(k, np.concatenate([earlier, values]))
        present = np.isfinite(cleaned)
        history = self.noise.history_lengths(present)
        rows = np.stack([np.where(present, cleaned, 0), *self.signal.phasor_at(k)])
        white, real, imaginary = self.noise.whiten(rows, history)
        log_scale = -np.log(self.noise.taps[history, 0]) * present
        columns = (
            np.where(present, white, np.nan),
            real,
            imaginary,
            log_scale,
            self.starts_shot(k),
        )
        return Conditioned(*(column[len(earlier) :] for column in columns))
