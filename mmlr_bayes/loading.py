"""Open a saved fit."""

import os
from typing import Any

from mmlr_bayes.errors import InputError
from mmlr_bayes.refitting import Origin
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.estimated import MaximumLikelihood
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.saving import unpack_fit
from mmlr_bayes.storage.container import read_container
from mmlr_bayes.storage.packing import unpack_design

_HDF5 = b"\x89HDF\r\n\x1a\n"


def load(path: str | os.PathLike[str]) -> GLSFit | MLEFit | BayesFit:
    """Open a fit written by `Fit.save`. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    GLSFit, MLEFit or BayesFit

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls().save("fit.nc")
    >>> mb.load("fit.nc").label
    'GLS (paper)'
    """
    try:
        with open(path, "rb") as file:
            signature = file.read(len(_HDF5))
    except OSError as error:
        raise InputError(f"{path}: The file cannot be opened: {error.strerror}.") from None
    if signature != _HDF5:
        raise InputError(f"{path}: This is not a fit saved by mmlr_bayes, nor any netCDF-4 file.")
    try:
        return rebuild(*read_container(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # Damage can surface as any error of HDF5, JSON or NumPy.
        raise InputError(
            f"{path}: The file is truncated or damaged ({error}). Copy or save it again."
        ) from error


def rebuild(settings: dict[str, Any], arrays: dict[str, Any]) -> GLSFit | MLEFit | BayesFit:
    """Make a fit from what a file of today's format holds."""
    design = unpack_design(settings["design"], arrays)
    origin = None
    if settings["fit"].get("origin"):
        origin = Origin.from_stored(settings["fit"]["origin"], arrays, design)
        design = origin.design  # It knows the columns of the units too.
    fitted = unpack_fit(settings["fit"], arrays, design, origin)
    if isinstance(fitted, Posterior):
        return BayesFit(fitted)
    return MLEFit(fitted) if isinstance(fitted, MaximumLikelihood) else GLSFit(fitted)
