"""Bring the settings of older files up to today's format."""

import ast
import copy
import re
from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.rate_law import RateLaw, are_slopes
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, warn
from mmlr_bayes.findings import Finding, parts_of
from mmlr_bayes.formulas.expression import is_stateful
from mmlr_bayes.formulas.grammar import parse_side
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.storage.packing import unpack_design
from mmlr_bayes.storage.rates import pack_law


def migrate(version: int, settings: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Apply each step from `version` on."""
    for step in _STEPS[version - 1 :]:
        step(settings, arrays)
    return settings


def _from_version_1(settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    about = settings["design"]
    about["from_file"] = False
    about["layout"]["family"] = "gaussian"
    about["ends"] = ((), ())
    about["covariates"] = None
    fit = settings["fit"]
    if "stride" in fit:
        chains = len(arrays.get("sojourn", ()))
        complete = "log_likelihood" in arrays
        fit["extent"] = {"complete": complete, "chains": chains, "stride": fit.pop("stride")}
    sides = [side for side in ("regressors", "noise") if about[side]]
    for side in sides:
        _rename_transforms(about[side])
    design = unpack_design(about | {"rates_law": None, "rates_fit": None}, arrays)
    # States spelt unlike the environment's were accepted only from a file.
    ends = [name for name in design.columns[1:3] if name in design.data]
    about["from_file"] = not all(
        design.data[n].dropna().isin(design.env.states).all() for n in ends
    )
    for side in sides:
        if not _reproduces(design, getattr(design, side)):
            about[side]["real"] = False
            warn(
                f"This fit's terms in {about[side]['formula']!r} were not computed as they read: "
                "integers wrapped round, ^ was no power, or the like. It predicts as it did when "
                "it was saved. Fit it again."
            )


def _rename_transforms(terms: dict[str, Any]) -> None:
    """Version 1 filed a transform's state under a name with `_` for each sign in a column's."""
    old = terms["transforms"]
    terms["transforms"] = {}
    for tree in parse_side(terms["formula"], terms["side"]).trees.values():
        for key in map(ast.unparse, filter(is_stateful, ast.walk(tree))):
            was = re.sub("`([^`]*)`", lambda name: re.sub(r"\W|^(?=\d)", "_", name[1]), key)
            terms["transforms"][key] = copy.deepcopy(old.get(was, {}))


def _reproduces(design: Design, terms: Terms) -> bool:
    stored: Floats = design.rows.x
    if terms is design.noise:
        stored = np.column_stack([np.ones(len(stored)), design.rows.z + design.noise_centre])
    try:
        matrix = terms.matrix(design.data)
    except InputError:
        return False
    return bool((np.abs(matrix - stored) <= 1e-7 * np.abs(stored).max(axis=0)).all())


def _from_version_2(settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    """It has only the covariance of estimated rates, which becomes a law with that covariance."""
    about = settings["design"]
    about["rates_law"] = None
    about["rates_fit"] = None
    if "rates_cov" in arrays:
        cells = arrays["rates_cells"]
        cov = arrays["rates_cov"]
        table = np.array([arrays["rates"], *arrays.get("rates_slopes", ())])
        values = table[tuple(cells.T)]
        least = np.sqrt(np.diag(cov))
        values = np.where(are_slopes(cells), values, np.maximum(values, least))
        about["rates_law"] = pack_law(RateLaw.normal(cells, values, cov)) | {"redraws": False}


def _from_version_3(settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    """It has findings as plain text, and 0 or infinity for a Pareto k that it does not know."""
    fit = settings["fit"]
    fit["parts"] = [
        parts_of(found)._replace(for_forecasts="long forecasts" in found.advice)
        for found in map(Finding._make, fit["findings"])
    ]
    info = fit.get("info", {})
    if info.get("pareto_k") in (0, np.inf):
        info["pareto_k"] = np.nan


def _from_version_4(settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    """It has the period among the regression's options. All that it lacks is optional."""
    recipe = settings["fit"].get("origin", {}).get("recipe")
    if recipe:
        recipe["seen"]["period"] = recipe["regression"].pop("period", None)


_STEPS = [_from_version_1, _from_version_2, _from_version_3, _from_version_4]
