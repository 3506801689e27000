"""Result files."""

import contextlib
import io
import os
import sys
from pathlib import Path

import xarray as xr

from ..base.files import PathLike, read_start, write_whole
from ..base.messages import shown
from ..studies.datasets import FORMAT_VERSION


def as_netcdf(result: xr.Dataset) -> bytes:
    # Built in memory, because HDF5 can take the process down when a disk fills up under it.
    buffer = io.BytesIO()
    dask = sys.modules.get("dask")  # with a client about, xarray would lock through its cluster
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        result.to_netcdf(buffer, engine="h5netcdf")  # pyright: ignore[reportArgumentType, reportCallIssue]
    return buffer.getvalue()


def save_result(result: xr.Dataset, path: PathLike) -> None:
    """Write a result as netCDF-4. The file appears whole or not at all."""
    write_whole({Path(path): as_netcdf(result)})


def load_result(path: PathLike) -> xr.Dataset:
    """Read a result that `save_result` or the command line wrote."""
    name = shown(os.fspath(path))
    read_start(path, 0, 2**40)
    try:
        result = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        version, _ = int(result.attrs["format_version"]), result.attrs["experiment"]
    except (OSError, ValueError, KeyError, RuntimeError):
        raise ValueError(f"{name} is damaged, or is not a result of jaxmag.") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, but this jaxmag reads up to "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    return result
