"""The spectrum of a record, or of a result's estimate, with one channel or many."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxmag.core.rules import POSITIVE, check_value, choice, instance
from jaxmag.jobs.results import datasets
from jaxmag.records import faults
from jaxmag.records.channels import listed, place_among

from . import noise
from .coherence import Regression, coherence, has_glitch
from .density import CONFIDENCE, Channel, Estimate, band_factors
from .series import Series, chosen_series, evenly_spaced

_LONGEST_SEGMENT = 1e15  # samples: more than any record has, and keeps infinity from round()
# Of the mean power. If the upper half of the band has more, the spectrum has not fallen off by the
# Nyquist frequency, and what lies beyond is aliased.
_ALIASED = 0.3
_KEPT = ("experiment", "larmor", "gyromagnetic_ratio")  # the attributes that a source passes on
# Numbers in the coherence: what the default segments keep to, and the most. They are 8 bytes each.
_USUAL_COHERENCE = 2**24
_MOST_COHERENCE = 2**27
_SEGMENTS_FOR_A_REFERENCE = 4  # by default, so that three quarters of them are left
_SPARE_SEGMENTS = 2  # beyond the references' number, for anything to be left


class _Plan(NamedTuple):
    """`usual_length` is that which the segments would have without gaps."""

    length: int
    usual_length: int
    average: str


def _segment_length(segment: float | None, period: float, size: int) -> int | None:
    if segment is None:
        return None
    length = round(min(check_value("segment", segment, POSITIVE) / period, _LONGEST_SEGMENT))
    if not noise.FEWEST <= length <= size:
        raise ValueError(
            f"segment = {segment:g} s is not allowed: it must be from {noise.FEWEST * period:.3g} "
            f"s to the record's length, {size * period:.6g} s."
        )
    return length


def _usual_length(size: int, channels: int, references: int) -> int:
    for_coherence = 2 * _USUAL_COHERENCE // channels**2 if channels > 1 else size
    for_regression = 2 * size // (_SEGMENTS_FOR_A_REFERENCE * references + 1)
    length = min(noise.default_length(size), for_coherence, for_regression)
    return max(2 * (length // 2), noise.FEWEST)


def _references(series: Series, reference: object) -> list[int]:
    if reference is None:
        return []
    if series.names is None:
        raise ValueError("`reference` needs a record with several channels.")
    wanted = list(reference) if isinstance(reference, list | tuple | np.ndarray) else [reference]
    rule = instance("a channel's name or position, or a list of them", str, int)
    wanted = [check_value("reference", np.asarray(each).tolist(), rule) for each in wanted]
    try:
        return sorted({place_among(series.names, each) for each in wanted})
    except ValueError as error:
        raise ValueError(str(error).replace("column =", "reference =")) from None


def _estimates(
    channels: list[Channel], plan: _Plan, references: list[int]
) -> list[Estimate | None]:
    """None for a channel that has too few whole segments. The references stay as they are."""
    shared = np.logical_and.reduce([channels[place].present for place in references])

    @functools.lru_cache(maxsize=2)  # most channels have the same segments
    def regression(firsts: bytes) -> Regression:
        segments = noise.Segments(np.frombuffer(firsts, int), plan.length, used=math.nan)
        return Regression(np.stack([channels[place].bridged for place in references]), segments)

    def without_glitches(segments: noise.Segments, place: int) -> noise.Segments:
        """Least squares would spread one over all segments, where no median could help."""
        each = (noise.transforms(channels[p].bridged, segments) for p in (place, *references))
        return segments._replace(firsts=segments.firsts[~np.any(list(map(has_glitch, each)), 0)])

    def estimate(place: int, channel: Channel) -> Estimate | None:
        is_cleaned = references and place not in references
        segments = noise.place_segments(
            channel.present & (shared if is_cleaned else True), plan.length
        )
        if segments and is_cleaned and plan.average == "median":
            segments = without_glitches(segments, place)
        if segments is None or (
            is_cleaned and len(segments.firsts) < len(references) + _SPARE_SEGMENTS
        ):
            return None
        remove = regression(segments.firsts.astype(int).tobytes()) if is_cleaned else None
        return channel.estimate(segments, plan.average, remove, plan.usual_length)

    return [estimate(place, channel) for place, channel in enumerate(channels)]


def _stacked(estimates: Sequence[Estimate | None], name: str) -> np.ndarray:
    """Over the channels, with NaN for what one lacks."""
    rows = [np.atleast_1d(getattr(estimate, name, np.nan)) for estimate in estimates]
    stack = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(stack, rows, strict=True):
        target[: len(row)] = row
    return stack


def _channel_notes(names: list[str] | None, estimates: Sequence[Estimate | None]) -> list[str]:
    """Each once, with the channels that it is about."""
    owners = collections.defaultdict(list)
    for name, estimate in zip(names or [""], estimates, strict=True):
        for note in estimate.notes if estimate else ():
            owners[note].append(name)
    return [f"In {listed(own)}: {note}" if names else note for note, own in owners.items()]


def _run_notes(
    source: xr.DataArray | xr.Dataset, record: xr.DataArray, densities: np.ndarray
) -> list[str]:
    """What may spoil the spectrum of a simulated run."""
    notes = []
    power = densities**2
    upper_half = power[:, power.shape[1] // 2 :]
    is_at_saved_times = "example" in record.dims
    if is_at_saved_times and np.any(upper_half.mean(axis=1) > _ALIASED * power.mean(axis=1)):
        notes.append(
            "The saved times are too far apart for this loop, so noise from higher frequencies is "
            "folded into the density. Raise run.points, or simulate with run.record = true."
        )
    failed = source.attrs.get("failed_trajectories")
    if failed:
        notes.append(f"{failed} of the run's trajectories failed, and may be among these.")
    return notes


def _coherence(
    channels: list[Channel], sound: list[int], plan: _Plan
) -> tuple[np.ndarray | None, list[str]]:
    """It is NaN for a channel that is not `sound`."""
    length = plan.length
    if len(channels) ** 2 * length // 2 > _MOST_COHERENCE:
        return None, [
            f"The coherence of {len(channels)} channels at this resolution would take over a "
            "gigabyte, and is left out. Shorten `segment`, or take fewer channels."
        ]
    is_any_present = np.logical_or.reduce([channels[place].present for place in sound])
    segments = noise.place_segments(is_any_present, length)
    assert segments  # a sound channel has some
    rows = np.stack([channel.bridged for channel in channels])
    rows[np.setdiff1d(np.arange(len(rows)), sound)] = np.nan
    return coherence(rows, segments, robust=plan.average == "median"), []


def _explain_drawn(names: list[str], channels: list[Channel], sound: list[int]) -> list[str]:
    """Draws that bridge one channel's gap know nothing of what another measured there."""
    is_measured = {place: ~np.isnan(noise.in_a_row(channels[place].samples)) for place in sound}
    is_any_measured = np.logical_or.reduce(list(is_measured.values()))
    drawn = [
        names[place]
        for place, own in is_measured.items()
        if np.any(channels[place].present & ~own & is_any_measured)
    ]
    if not drawn:
        return []
    return [
        f"The draws in the gaps of {listed(drawn)} are unrelated to the other channels. So their "
        "coherence is too low, and a regression with them leaves too much."
    ]


def _curves(estimates: Sequence[Estimate | None]) -> dict[str, np.ndarray]:
    """Over (channel, frequency or tau)."""
    taus = np.unique(np.concatenate([estimate.taus for estimate in estimates if estimate]))
    density = _stacked(estimates, "density")
    lower, upper = band_factors(_stacked(estimates, "freedom"))
    allan = np.full((2, len(estimates), len(taus)), np.nan)
    for place, own in enumerate(estimates):
        if own:
            allan[:, place, np.searchsorted(taus, own.taus)] = own.allan_deviation, own.allan_stderr
    return {
        "density": density,
        "density_lower": density * np.sqrt(lower),
        "density_upper": density * np.sqrt(upper),
        "allan_deviation": allan[0],
        "allan_deviation_stderr": allan[1],
        "tau": taus,
    }


def _label(series: Series, curves: dict[str, np.ndarray], length: int) -> dict[str, xr.Variable]:
    hertz = np.fft.rfftfreq(length, series.period)[2:][: curves["density"].shape[1]]
    variables = datasets.over("frequency", {"frequency": hertz})
    variables |= datasets.over("tau", {"tau": curves.pop("tau")})
    for name, values in curves.items():
        dim = "tau" if name.startswith("allan") else "frequency"
        if series.names is None:
            variables |= datasets.over(dim, {name: values[0]})
        else:
            variables |= datasets.over(("channel", dim), {name: values})
    if series.names is not None:
        variables |= datasets.over("channel", {"channel": series.names})
    return variables


def with_units(result: xr.Dataset, units: list[str]) -> xr.Dataset:
    """A record's spectrum whose channels are in these units."""
    units = [unit or "1" for unit in units]
    common = units[0] if len(set(units)) == 1 else "unit"  # that of the coordinate
    for name, variable in result.variables.items():
        if "density" in str(name):
            variable.attrs["units"] = f"{common}/Hz^0.5"
        elif str(name).startswith("allan"):
            variable.attrs["units"] = common
    if "channel" in result.dims:
        result = result.assign_coords(datasets.over("channel", {"unit": units}))
    return result.assign_attrs(record_units=common)


def record_spectrum(
    source: xr.DataArray | xr.Dataset,
    variable: str | None,
    segment: float | None,
    reference: object,
    average: str,
) -> tuple[xr.Dataset, Series, list[str]]:
    """The result, the samples behind it, and the warnings that are still to be announced."""
    if isinstance(source, xr.DataArray) and variable is not None:
        raise ValueError("`variable` is for a result, but this is a single record. Leave it out.")
    average = check_value("average", average, choice("mean", "median"))
    record = source if isinstance(source, xr.DataArray) else chosen_series(source, variable)
    if "unit" not in record.coords or "component" in record.dims:  # a result's lone one is plain
        record = record.squeeze([d for d in ("component", "channel") if record.sizes.get(d) == 1])
    series = evenly_spaced(record)
    names = series.names
    count, _, size = series.samples.shape
    found = [faults.fault_of(own.ravel()) for own in series.samples]
    notes = faults.explain_faults(names, found) if names else []
    if not names and found == [faults.CLIPPED]:
        notes.append("The record is clipped, which adds harmonics and hides noise.")
    sound = [place for place, fault in enumerate(found) if fault in (None, faults.CLIPPED)]
    asked = _references(series, reference)
    references = [place for place in asked if place in sound]
    if len(references) < len(asked):
        notes.append("A reference that is dead or constant explains nothing, and was passed over.")

    channels = [  # a constant one would leave its rounding for a density
        Channel(own * (fault != faults.CONSTANT), series.period)
        for own, fault in zip(series.samples, found, strict=True)
    ]
    length = usual = _segment_length(segment, series.period, size) or 0
    if not length:
        usual = _usual_length(size, count, len(references))
        each = [
            noise.length_between_gaps(channels[p].present, usual) for p in sound or range(count)
        ]
        length = int(np.quantile(each, 0.5, method="higher"))  # a few with gaps do not decide
    plan = _Plan(length, usual, average)
    estimates = _estimates(channels, plan, references)
    missing = int(np.isnan(series.samples).sum())
    if not any(estimates):
        raise ValueError(
            f"The record has no run of {length} samples without a gap: of its "
            f"{series.samples.size} samples, {missing} are missing."
        )
    lacking = [names[place] for place in sound if names and not estimates[place]]
    if lacking:
        notes.append(
            f"These channels have too few segments without a gap, and so no density: "
            f"{listed(lacking)}. A regression needs two more than it has references. Shorten "
            "`segment`."
        )
    curves = _curves(estimates)
    if references:
        curves["raw_density"] = _stacked(_estimates(channels, plan, []), "density")
    notes += _channel_notes(names, estimates) + _run_notes(source, record, curves["density"])

    variables = _label(series, curves, length)
    if references:
        variables |= datasets.over(
            "channel", {"is_reference": np.isin(range(count), references) * 1}
        )
    sound = [place for place in sound if estimates[place]]
    if names and count > 1 and sound:
        pairs, left_out = _coherence(channels, sound, plan)
        notes += left_out + _explain_drawn(names, channels, sound)
        variables |= datasets.over(("channel", "other_channel", "frequency"), {"coherence": pairs})
        variables |= datasets.over("other_channel", {"other_channel": None if left_out else names})
    attrs = {key: source.attrs[key] for key in _KEPT if key in source.attrs}
    attrs |= {
        "variable": str(record.name or "record"),
        "sample_period": series.period,
        "missing_samples": missing,
        "segment": length * series.period,
        "average": average,
        "degrees_of_freedom": float(np.nanmin(_stacked(estimates, "freedom"))),
        "confidence": CONFIDENCE,
    }
    return with_units(xr.Dataset(variables, attrs=attrs), series.units), series, notes
