"""A recorded field."""

import math
import os
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.core.messages import quote
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.rules import POSITIVE, REAL, SERIES, TEXT, check_value, instance
from jaxmag.core.settings import copy_with, declare, declared_fields, rule_of
from jaxmag.core.tracing import is_traced
from jaxmag.model.parts.hooks import answers, closed_form

from .base import Field

TESLA_PER_UNIT = {
    "T": 1.0, "mT": 1e-3, "µT": 1e-6, "uT": 1e-6, "μT": 1e-6, "nT": 1e-9, "pT": 1e-12,
    "fT": 1e-15, "G": 1e-4, "mG": 1e-7, "µG": 1e-10, "uG": 1e-10, "μG": 1e-10,
}  # fmt: skip
RATE_PER_UNIT = {"rad/s": 1.0, "Hz": 2 * math.pi, "mHz": 2e-3 * math.pi, "kHz": 2e3 * math.pi}
FIELD_UNITS = (*TESLA_PER_UNIT, *RATE_PER_UNIT)

# The spline feels a sample this far away by 0.27³² < 1e-18, so the rest can be cut off.
_MARGIN = 32
_MOST_SAMPLES_SAVED_WHOLE = 20_000  # of a longer recording, only the part that a run uses is saved
_END_SLACK = 1e-3  # of a sample period, by which rounding may take a run outside the recording


class Waveform(Field):
    """A recorded field, from `path` or from `values`, interpolated by a cubic spline.

    ω = (values − offset)·scale, read in `unit`. It can be the truth, but not a belief.
    """

    kind: ClassVar[str] = "waveform"

    path: str | None = declare(None, TEXT, "file that holds the recording", static=True)
    column: str | int | None = declare(
        None,
        instance("a column's name or position", str, int),
        "its column: a name, or a position among the signal columns",
        static=True,
    )
    unit: str | None = declare(
        None, TEXT, "unit of the scaled values: T, nT, pT, fT, G, Hz, rad/s, …", static=True
    )
    scale: float | None = declare(
        None, REAL, "factor on the values; with no unit of field anywhere, in rad/s per unit"
    )
    offset: float = declare(0.0, REAL, "subtracted from the values before they are scaled")
    start: float | None = declare(
        None, REAL, "time of the recording at which the run starts; unset: its first sample", "s"
    )
    sample_rate: float | None = declare(None, POSITIVE, "for a recording without times", "Hz")
    recorded_unit: str | None = declare(None, TEXT, "unit that the recording states", static=True)
    times: Any = declare(None, SERIES, "times of the samples", "s")
    values: Any = declare(None, SERIES, "the samples")

    def initial(self) -> tuple[Vector, Vector]:
        raise NotImplementedError("A waveform has no equation of motion; the loop runs its spline.")

    def drift(self, state: Vector, t: Scalar) -> Vector:
        raise NotImplementedError("A waveform has no equation of motion; the loop runs its spline.")

    def noise(self) -> Vector:
        return (0.0,)

    def check_settings(self) -> None:
        sample_times(self)

    @answers
    def has_equations(self) -> bool:
        return False

    @answers
    def can_be_rewritten(self) -> bool:
        return False

    @answers
    def with_named_data(
        self, section: str, values: dict[str, Any], changed: set[str]
    ) -> dict[str, Any]:
        """Keep the samples in step with the settings that say where they come from."""
        sources = ("path", "column", "sample_rate")
        if "values" in changed:
            stale = ("path", "column", "times", "recorded_unit")
        elif changed.intersection(sources) and values["path"]:
            stale = ("values", "times", "recorded_unit")
        else:
            stale = ()
        values = values | {name: None for name in stale if name not in changed}
        for name in sources:
            if is_traced(values[name]):
                raise ValueError(f"{section}.{name} shapes the time grid, so it cannot be traced.")
            if values[name] is not None:
                rule = rule_of(declared_fields(self)[name])
                values[name] = check_value(f"{section}.{name}", values[name], rule)
        return _read_samples(values)

    @answers
    def as_truth(self, gyromagnetic_ratio: Scalar, duration: float) -> "Spline":
        return _interpolate(self, gyromagnetic_ratio, duration)

    @answers
    def as_saved(self, duration: float) -> "Waveform":
        if len(self.values) <= _MOST_SAMPLES_SAVED_WHOLE:
            return self
        times, values = used_samples(self, duration)
        return copy_with(self, {"times": times, "values": values, "start": start_time(self)})

    @answers
    def field_warnings(self, duration: float) -> list[str]:
        return check_covers(self, duration)


class Spline(Field):
    """A waveform as the loop runs it: factor·(cubic − offset), with times from the run's start."""

    kind: ClassVar[str] = ""

    knots: Float[Array, " pieces"] = eqx.field(kw_only=True)
    coefficients: Float[Array, "pieces 4"] = eqx.field(kw_only=True)
    factor: Scalar = 1.0
    offset: Scalar = 0.0

    def _at(self, t: Scalar) -> Scalar:
        piece = jnp.searchsorted(self.knots, t, side="right", method="scan_unrolled") - 1
        piece = jnp.maximum(piece, 0)
        a, b, c, d = (self.coefficients[piece, power] for power in range(4))
        s = (t - self.knots[piece]).astype(a.dtype)
        return self.factor * (((a * s + b) * s + c) * s + (d - self.offset))

    def initial(self) -> tuple[Vector, Vector]:
        return (self._at(0.0),), (0.0,)

    def drift(self, state: Vector, t: Scalar) -> Vector:
        return (0.0,)

    def noise(self) -> Vector:
        return (0.0,)

    @closed_form
    def transition(
        self, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
    ) -> tuple[Vector, Scalar]:
        end = self._at(t + span)
        middle = self._at(t + span / 2)
        return (end,), (state[0] + 4 * middle + end) / 6  # Simpson's rule for the mean

    @closed_form
    def rate(self, duration: float) -> float:
        return 2 / float(np.median(np.diff(self.knots))) if len(self.knots) > 1 else 0.0


def _read_samples(settings: dict[str, Any]) -> dict[str, Any]:
    """A waveform's settings, with the samples read from the file if they are not there yet."""
    record = settings.get("values")
    if record is None:
        if settings.get("path") is None:
            raise ValueError("field.kind = 'waveform' needs field.path or field.values.")
        from jaxmag.records import read_record  # slow to import, and only a file needs it

        record = read_record(
            settings["path"], column=settings.get("column"), sample_rate=settings.get("sample_rate")
        )
        settings = settings | {"path": os.path.abspath(settings["path"])}
    if "time" not in getattr(record, "coords", ()):
        return settings
    from jaxmag.records.clocks.coordinate import seconds_of

    return settings | {
        "times": seconds_of(record["time"]),
        "values": record.values,
        "recorded_unit": record.attrs.get("units") or None,
    }


def sample_times(wave: Waveform) -> np.ndarray:
    if wave.values is None:
        raise ValueError("field.kind = 'waveform' needs field.path or field.values.")
    if wave.times is None and wave.sample_rate is None:
        raise ValueError("field.values has no times: set field.times or field.sample_rate.")
    if wave.times is None:
        return np.arange(len(wave.values)) / np.asarray(wave.sample_rate)
    if len(wave.times) != len(wave.values):
        raise ValueError(
            f"field.times has {len(wave.times)} entries, but field.values has {len(wave.values)}."
        )
    if np.isnan(wave.times).any():
        raise ValueError(
            f"field.times is missing at sample {np.argmax(np.isnan(wave.times)) + 1}. Leave that "
            "sample out."
        )
    if not np.all(np.diff(wave.times) > 0):
        raise ValueError("field.times must increase from each sample to the next.")
    return np.asarray(wave.times)


def start_time(wave: Waveform) -> float:
    return float(sample_times(wave)[0] if wave.start is None else wave.start)


def unit_factor(wave: Waveform, gyromagnetic_ratio: Scalar) -> Scalar:
    """Rad/s for one unit of the recording."""
    # The message names only one of the three spellings of µ.
    known = ", ".join(unit for unit in FIELD_UNITS if unit[0] not in "uμ")
    stated = wave.recorded_unit
    unit = wave.unit or stated
    if wave.scale is None and unit not in FIELD_UNITS:
        found = f"is in {quote(unit)}, which is no unit of field" if unit else "states no unit"
        raise ValueError(
            f"The waveform {found}. Set field.unit to one of {known}, or field.scale "
            "(rad/s per recorded unit), or both."
        )
    if wave.scale is None and stated and _size(stated) != _size(unit):
        raise ValueError(
            f"field.unit = {quote(unit)}, but the recording says {quote(stated)}. Unset "
            "field.unit, or set field.scale to convert from the one to the other."
        )
    if wave.unit not in (None, stated, *FIELD_UNITS) and stated in FIELD_UNITS:
        raise ValueError(f"field.unit = {quote(unit)} is not allowed: it must be one of {known}.")
    tesla, rate = _size(unit)
    factor = tesla * gyromagnetic_ratio if tesla else (rate or 1.0)
    return factor if wave.scale is None else factor * wave.scale


def _size(unit: str | None) -> tuple[float | None, float | None]:
    """A unit in tesla, and in rad/s. It has at most one of the two."""
    return TESLA_PER_UNIT.get(unit or ""), RATE_PER_UNIT.get(unit or "")


def used_samples(wave: Waveform, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and values that shape the field during a run."""
    times = sample_times(wave)
    start = start_time(wave)
    present = np.flatnonzero(np.isfinite(wave.values))
    first, last = np.searchsorted(times[present], [start, start + duration])
    near = present[max(first - _MARGIN, 0) : last + _MARGIN + 1]
    used = slice(near[0], near[-1] + 1) if near.size else slice(None)
    return times[used], np.asarray(wave.values)[used]


def check_covers(wave: Waveform, duration: float) -> list[str]:
    """Refuse a run that leaves the recording, and name the gaps that the spline will bridge."""
    times = sample_times(wave)
    start = start_time(wave)
    present = np.isfinite(wave.values)
    if present.sum() < 2:
        raise ValueError("The waveform has fewer than two samples that are not missing.")
    first, last = times[present][[0, -1]]
    slack = _END_SLACK * float(np.median(np.diff(times)))
    if not first - slack <= start < last:
        raise ValueError(
            f"field.start = {start:g} s is outside the recording, "
            f"which runs from {first:g} to {last:g} s."
        )
    if start + duration > last + slack:
        raise ValueError(
            f"run.duration = {duration:g} s runs past the end of the recording: from "
            f"field.start = {start:g} s it must be at most {last - start:.10g} s."
        )
    missing = np.sum(~present & (times >= start) & (times <= start + duration))
    note = f"{missing} samples of the waveform are missing; the spline bridges them."
    return [note] if missing else []


def _interpolate(wave: Waveform, gyromagnetic_ratio: Scalar, duration: float) -> Spline:
    from scipy.interpolate import CubicSpline

    check_covers(wave, duration)
    times, values = used_samples(wave, duration)
    present = np.isfinite(values)
    spline = CubicSpline(times[present] - start_time(wave), values[present])
    return Spline(
        larmor=wave.larmor,
        white_noise=wave.white_noise,
        knots=jnp.asarray(spline.x[:-1]),
        coefficients=jnp.asarray(spline.c.T),
        factor=unit_factor(wave, gyromagnetic_ratio),
        offset=wave.offset,
    )
