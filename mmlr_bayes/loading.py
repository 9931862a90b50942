"""Open a saved fit."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.checks.agreement import Agreement
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.findings import Finding, Parts
from mmlr_bayes.prior import Prior
from mmlr_bayes.refitting import Origin
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.row_draws import KINDS, Extent, RowDraws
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
        settings, arrays = read_container(path)
        fit = _rebuild(unpack_design(settings["design"], arrays), settings["fit"], arrays)
        origin = settings["fit"].get("origin")
        if origin:
            fit._origin = Origin.from_stored(origin, arrays, fit._design)
        return fit
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # Damage can surface as any error of HDF5, JSON or NumPy.
        raise InputError(
            f"{path}: The file is truncated or damaged ({error}). Copy or save it again."
        ) from error


def _rebuild(
    design: Design, fit: dict[str, Any], arrays: dict[str, Any]
) -> GLSFit | MLEFit | BayesFit:
    findings = tuple(_findings(fit))
    case = Case(Survey(design, fit.get("variant") == "duration"), findings=findings)
    if fit["kind"] != "BayesFit":
        free, bias, cov, dof = (arrays[name] for name in ("estimate", "bias", "cov", "dof"))
        slopes = arrays.get("estimate_slopes")
        estimate = Estimate(fit["variant"], free, bias, cov, dof, fit["criterion"], slopes)
        estimate = replace(estimate, blur=fit.get("blur", 0.0))
        if fit["kind"] == "GLSFit":
            return GLSFit(replace(case, estimate=estimate))
        likelihood = choose_likelihood(fit["variant"], design.rows)
        return MLEFit(replace(case, estimate=estimate, likelihood=likelihood))
    each = tuple(Prior(family, **parameters) for family, parameters in fit["priors"])
    stats = {name[5:]: values for name, values in arrays.items() if name.startswith("stat_")}
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"].astype(bool)
    likelihood = choose_likelihood(fit["info"]["likelihood"], design.rows)
    priors = Priors(design.layout, each)
    levels = arrays.get("level_draws")
    draws = Draws(arrays["theta"], stats, fit["info"], levels=levels)
    case = replace(case, likelihood=likelihood, priors=priors, draws=draws)
    given = {kind: arrays[kind] for kind in KINDS if kind in arrays}
    theta = arrays["theta"]
    extent = Extent(**fit["extent"])
    pairs = Pairs(theta, levels=levels)
    if "paired_theta" in arrays:
        pairs = Pairs(arrays["paired_theta"], arrays["paired_rates"], design.rows.rate_law, levels)
    by_row = RowDraws(likelihood, theta, pairs, fit["seed"], extent, given)
    return BayesFit(case, pairs, by_row, fit["seed"])


def _findings(fit: dict[str, Any]) -> Iterator[Finding]:
    for place, fields in enumerate(fit["findings"]):
        finding = Finding(*fields)
        parts = Parts(*fit["parts"][place]) if "parts" in fit else finding._parts
        if finding.check == "agreement" and fit["agreement"]:
            parts = parts._replace(test=Agreement(*fit["agreement"]))
        finding._parts = parts
        yield finding
