"""Result files."""

import contextlib
import io
import sys
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from jaxmag.core.files import PathLike, read_start, validate_path, write_whole
from jaxmag.core.messages import quote

from .datasets import RESULT_FORMAT

_MOST_BYTES = 2**40  # in effect no limit: a result is as large as its job made it


def encode_netcdf(result: xr.Dataset) -> bytes:
    # Built in memory, because HDF5 can take the process down when a disk fills up under it.
    buffer = io.BytesIO()
    dask = sys.modules.get("dask")  # with a client about, xarray would lock through its cluster
    locally = dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext()
    with locally:
        result.to_netcdf(buffer, engine="h5netcdf")  # pyright: ignore[reportArgumentType, reportCallIssue]
    return buffer.getvalue()


def save_result(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as netCDF-4. The file appears whole or not at all.

    Args:
        result: The dataset that a job returned. Of a tuning, pass its `to_dataset()`.
        path: The file to write. One that exists is replaced.

    Examples:
        >>> jm.save_result(jm.predict(jm.preset("ou")), "ou.nc")
        >>> jm.load_experiment("ou.nc")["field.q"]
        1000000.0
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        is_tuning = hasattr(result, "undetermined")  # its class is slow to import
        hint = " Save its to_dataset()." if is_tuning else ""
        raise ValueError(f"result must be an xarray.Dataset, not a {type(result).__name__}.{hint}")
    target = Path(validate_path("path", path))
    if not target.name:
        raise ValueError(f"path = {quote(path)} is not allowed: it must name a file.")
    write_whole({target: encode_netcdf(result)})


def load_result(path: PathLike) -> xr.Dataset:
    """Read a result that `save_result` or the command line wrote, in this or an earlier version.

    Args:
        path: The netCDF file.

    Returns:
        The dataset, wholly in memory.

    Raises:
        ValueError: If the file is damaged, is no result of jaxmag, or is from a newer version.

    Examples:
        >>> result = jm.predict(jm.preset("ou"))
        >>> jm.save_result(result, "ou.nc")
        >>> jm.load_result("ou.nc").identical(result)
        True
    """
    path = validate_path("path", path)
    name = quote(path)
    read_start(path, 0, _MOST_BYTES)  # for its messages about a file that cannot be opened
    try:
        version = _format_version(path)  # first, since any other file may be too large to load
        result = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError, LookupError, RuntimeError):
        raise ValueError(f"{name} is damaged, or is not a result of jaxmag.") from None
    if version > RESULT_FORMAT:
        raise ValueError(
            f"{name} has format version {version}, but this jaxmag reads up to "
            f"{RESULT_FORMAT}. Upgrade it."
        )
    return result


def _format_version(path: str) -> int:
    """It raises LookupError for an HDF5 file that is no result."""
    with h5py.File(path, "r") as file:
        if "job" not in file.attrs:
            raise LookupError("job")
        return int(np.asarray(file.attrs["format_version"]).item())
