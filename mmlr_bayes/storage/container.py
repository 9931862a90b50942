"""The netCDF container: a format name and version, JSON settings, and numeric arrays."""

import hashlib
import json
import os
from typing import Any

import numpy as np

from mmlr_bayes._helpers.atomic import replacing
from mmlr_bayes._version import __version__
from mmlr_bayes.errors import InputError
from mmlr_bayes.storage.codec import decode, encode
from mmlr_bayes.storage.migrate import migrate

FORMAT = "mmlr_bayes fit"
FORMAT_VERSION = 5


def write_container(
    path: str | os.PathLike[str], settings: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write atomically."""
    import h5netcdf

    text = as_json(settings)
    # netCDF has neither booleans nor half precision.
    widths = {"bool": np.int8, "float16": np.float32}
    arrays = {k: a.astype(widths.get(a.dtype.name, a.dtype), copy=False) for k, a in arrays.items()}
    with replacing(path) as temporary, h5netcdf.File(temporary, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, package_version=__version__)
        file.attrs.update(settings=text, sha256=_digest(text, arrays))
        for name, array in arrays.items():
            dims = {f"{name}_axis{axis}": size for axis, size in enumerate(array.shape)}
            file.dimensions.update(dims)
            file.create_variable(name, tuple(dims), data=array)


def read_container(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings and the arrays of a file that is whole, and ours."""
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError("This is a netCDF or HDF5 file, but not a fit saved by mmlr_bayes.")
        version = int(file.attrs["format_version"])
        require_known(version)
        text = str(file.attrs["settings"])
        digest = str(file.attrs["sha256"])
        arrays = {name: np.asarray(variable[...]) for name, variable in file.variables.items()}
    if digest != _digest(text, arrays):
        raise ValueError("the checksum does not match")
    return migrate(version, from_json(text), arrays), arrays


def as_json(settings: dict[str, Any]) -> str:
    """Write settings as the text that a file holds."""
    return json.dumps({key: encode(value) for key, value in settings.items()}, allow_nan=False)


def from_json(text: str) -> dict[str, Any]:
    """Invert `as_json`."""
    return {key: decode(value) for key, value in json.loads(text).items()}


def require_known(version: int) -> None:
    """Refuse the format of a later release."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"This fit has format version {version}, which is newer than the version "
            f"{FORMAT_VERSION} that mmlr_bayes {__version__} reads. Upgrade the package."
        )


def _digest(text: str, arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return digest.hexdigest()
