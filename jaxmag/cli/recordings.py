"""The recording that a command works on: its columns, its span, its control and its sweep."""

import contextlib
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from jaxmag.core.files import read_start
from jaxmag.core.messages import quote
from jaxmag.jobs.results.files import load_result

_READER_OPTIONS = (
    "column",
    "unit",
    "sample_rate",
    "time_unit",
    "decimal",
    "skip_rows",
    "tick_rate",
)
OF_RECORDINGS = (*_READER_OPTIONS, "start", "stop", "band", "field_column", "coil_constant")
_HDF5_SIGNATURE = b"\x89HDF"
_MOST_BYTES = 2**40  # in effect no limit: the reader has its own


class Recording(NamedTuple):
    """The signal, or the result that holds it, and the control."""

    path: str
    signal: xr.DataArray | xr.Dataset
    control: xr.DataArray | None = None


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def with_flags(*names: str) -> Iterator[None]:
    """The library's errors, with these `arguments` spelt as the command's --options."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        for name in names:
            message = message.replace(f"`{name}`", as_flag(name))
        raise ValueError(message) from None


def as_result(path: str) -> xr.Dataset | None:
    """Any other HDF5 file is a recording."""
    if (
        not os.path.isdir(path)
        and read_start(path, len(_HDF5_SIGNATURE), _MOST_BYTES) == _HDF5_SIGNATURE
    ):
        with contextlib.suppress(ValueError):
            return load_result(path)
    return None


def read(options: Namespace, path: str) -> Recording:
    result = as_result(path) if options.column is None else None
    if result is not None:
        return Recording(path, result)
    signal = _read_columns(options, path, options.column, getattr(options, "reference", None))
    column = getattr(options, "control_column", None)
    if column is None:
        return Recording(path, signal)
    try:
        control = _read_columns(Namespace(**vars(options) | {"unit": "rad/s"}), path, column)
        if control.attrs.get("units") != "rad/s":
            raise ValueError("The control must be in rad/s.")
    except ValueError as error:
        message = str(error).replace("Leave --unit out.", "The control must be in rad/s.")
        raise ValueError(message) from None
    return Recording(path, signal, control)


def _read_columns(
    options: Namespace, path: str, columns: str | None, references: str | None = None
) -> xr.DataArray:
    """One column; or, if there is none of that name, all, or those that the commas separate."""
    from jaxmag.records import read_record

    given: dict[str, Any] = {name: getattr(options, name) for name in _READER_OPTIONS[1:]}
    names = split_names(columns or "all")
    with with_flags(*_READER_OPTIONS):
        if references is None:
            try:
                return read_record(path, columns, **given)
            except ValueError:
                if columns is None or (len(names) == 1 and names != ["all"]):
                    raise
        wanted = list(dict.fromkeys(names + split_names(references))) if references else names
        with warnings.catch_warnings():
            if options.command == "spectrum":  # which names them again, and keeps that
                warnings.filterwarnings("ignore", "These channels (hold|are)")
            return read_record(path, ... if names == ["all"] else wanted, **given)


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def reference_names(options: Namespace) -> list[str | int] | None:
    """Where they stand among the channels that were read, if those are not all of the file's."""
    if options.reference is None:
        return None
    references = split_names(options.reference)
    names = split_names(options.column or "all")
    if names == ["all"]:
        return list(references)
    read_names = list(dict.fromkeys(names + references))
    return [read_names.index(name) for name in references]


def read_sweep(options: Namespace, path: str) -> xr.DataArray:
    """The signal, with the field at each sample."""
    from jaxmag.jobs.spectrum.tesla import parse_ratio
    from jaxmag.records.labels import in_base_unit

    if options.field_column is None or options.column in (None, "all") or "," in options.column:
        raise ValueError("A sweep needs one --column, and the --field-column beside it.")
    signal = _read_columns(options, path, options.column)
    drive = _read_columns(Namespace(**vars(options) | {"unit": None}), path, options.field_column)
    factor, base = in_base_unit(drive.attrs["units"])
    if options.coil_constant is None and base != "T":
        raise ValueError(
            f"--field-column is in {quote(drive.attrs['units'])}, which is no field. Set "
            "--coil-constant, such as '2920 nT/V'."
        )
    if options.coil_constant is not None:
        constant, top, bottom = parse_ratio("--coil-constant", options.coil_constant, "2920 nT/V")
        if top != "T" or base not in (bottom, ""):
            raise ValueError(
                f"--coil-constant = {quote(options.coil_constant)} is not allowed: it must be a "
                f"field over the unit of --field-column, which is {quote(drive.attrs['units'])}."
            )
        factor *= constant
    if not signal["time"].equals(drive["time"]):
        raise ValueError("--column and --field-column do not have the same times.")
    return signal.assign_coords(field=("time", factor * drive.values))


def within_span(options: Namespace, series: Any) -> Any:
    """A record, a result or a control, from --start to --stop."""
    if series is None or (options.start is None and options.stop is None):
        return series
    dims = [dim for dim in ("time", "sample_time") if dim in series.dims]
    part = series.sel(dict.fromkeys(dims, slice(options.start, options.stop)))
    if not part.sizes[dims[-1]]:
        first, last = series[dims[-1]].values[[0, -1]]
        raise ValueError(
            f"No sample lies between --start and --stop: the record runs from {first:g} to "
            f"{last:g} s."
        )
    return part
