"""Estimated rates as settings and arrays, and back."""

from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.chain.rate_law import LEVELS, RateLaw
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_durations
from mmlr_bayes.errors import InputError
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.formulas.safety import check_allowed
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.options import Observation, RatesModel
from mmlr_bayes.order.turns import link
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.panel import RateSolution
from mmlr_bayes.rates.priors import RatePriors
from mmlr_bayes.rates.rates_fit import RatesFit, Varying
from mmlr_bayes.rates.row_panel import Slopes
from mmlr_bayes.rates.solving import Solved
from mmlr_bayes.storage.codec import decode_column, encode_column
from mmlr_bayes.storage.recipes import check_formulas, pack_options
from mmlr_bayes.storage.runs import check_codes, unpack_order
from mmlr_bayes.tables.plain import plain_column

_ROWS = ("duration", "start", "end", "w")


def checked(terms: Terms) -> Terms:
    """Refuse a formula that could run code."""
    check_allowed(terms.formula, terms.side, terms.columns)
    return terms


def pack_law(law: RateLaw) -> dict[str, Any]:
    """Describe the law of the rates' error."""
    return {field.name: getattr(law, field.name) for field in fields(law)}


def unpack_law(settings: dict[str, Any]) -> RateLaw:
    """Invert `pack_law`."""
    count = len(settings["cells"])
    shapes = {"cells": 3, "table": len(LEVELS), "correlation": count, "cov": count}
    arrays = {name: settings[name].reshape(count, size) for name, size in shapes.items()}
    return RateLaw(
        **arrays | {"cells": arrays["cells"].astype(np.int64)},
        dof=settings["dof"],
        inflation=settings["inflation"],
        redraws=settings.get("redraws", False),
    )


def pack_rates(fit: RatesFit) -> tuple[dict[str, Any], dict[str, Any]]:
    """Flatten the result of `estimate_rates`, with the rows behind it."""
    solved = fit._solved
    values = {name: getattr(fit._spans, name) for name in _ROWS}
    arrays = {f"rates_fit_{name}": array for name, array in values.items() if array is not None}
    settings = {
        "allowed": fit._allowed,
        "solution": tuple(solved.solution),
        "status": solved.status,
        "time_at_risk": solved.time_at_risk,
        "slopes": solved.slopes and tuple(solved.slopes),
        "law": pack_law(solved.law),
        "priors": [(prior.family, prior.parameters) for prior in solved.priors.each],
        "decided": solved.decided,
        "paths": fit._paths,
        "left_out": fit._left_out,
        "ends": tuple(fit._ends),
        "groups": fit._groups,
        "varying": None,
        "phases": 1 if fit._shapes is None else 2,
        "order": fit._order and tuple(fit._order),
        "linked": fit._spans.runs is not None,
        "gain_by_other_start": fit._gain_by_other_start,
    }
    with suppress(InputError):  # Without its options, the estimate can still be used.
        settings["options"] = fit._options and tuple(map(pack_options, fit._options))
    arrays |= {} if fit._turn is None else {"rates_fit_turn": fit._turn}
    arrays |= {"rates_fit_fresh": fit._spans.fresh} if fit._fresh_start else {}
    if fit._unseen_exits is not None:
        arrays["rates_fit_unseen_exits"] = fit._unseen_exits
    if fit._varying:
        (terms, centre), sloped, frame = fit._varying
        columns = []
        for number, (name, column) in enumerate(frame.items()):
            about, arrays[f"rates_fit_column_{number}"] = encode_column(column)
            columns.append((name, about))
        settings["varying"] = asdict(checked(terms)), centre, sloped, columns
    return settings, arrays


def unpack_rates(settings: dict[str, Any], arrays: dict[str, Any], states: Any) -> RatesFit:
    """Invert `pack_rates`."""
    duration, start, end = (arrays[f"rates_fit_{name}"] for name in _ROWS[:3])
    w = arrays.get("rates_fit_w")
    allowed = settings["allowed"]
    ends = Ends(*settings["ends"])
    m = len(states)
    varying = None
    # The kernels do not check bounds, so a damaged file must stop here.
    check_durations("The stored duration", duration)
    if not (start.shape == end.shape == duration.shape and allowed.shape == (m, m)):
        raise ValueError("the rates' arrays differ in shape")
    check_codes(start, end, m + len(ends.censored))
    scheme = Scheme(np.zeros((m, m)), Ends() if settings["paths"] else ends)
    if settings["varying"]:
        terms, centre, sloped, columns = settings["varying"]
        frame = {
            name: plain_column(decode_column(about, arrays[f"rates_fit_column_{number}"]))
            for number, (name, about) in enumerate(columns)
        }
        varying = Varying(Covariates(checked(Terms(**terms)), centre), sloped, pd.DataFrame(frame))
        scheme = Scheme(scheme.generator, ends, np.zeros((len(centre), m, m)))
    rates, information, *rest = settings["solution"]
    solved = Solved(
        RateSolution(rates, information.reshape(len(rates), len(rates)), *rest),
        settings["status"],
        settings["time_at_risk"],
        settings["slopes"] and Slopes(*settings["slopes"]),
        unpack_law(settings["law"]),
        RatePriors(tuple(Prior(family, **given) for family, given in settings["priors"])),
        settings["decided"],
    )
    scheme = replace(scheme, shapes=np.zeros((2, m)) if settings.get("phases") == 2 else None)
    spans = Spans.under(scheme, duration, start, end, w)
    turn = arrays.get("rates_fit_turn")
    if turn is not None and turn.shape != start.shape:
        raise ValueError("the rates' links do not fit their rows")
    if turn is not None and settings["linked"]:
        fresh = arrays.get("rates_fit_fresh")
        spans = link(spans, turn, None, None if fresh is None else fresh.astype(bool))
    options = settings.get("options")
    if options:
        options = Observation(**options[0]), RatesModel(**options[1])
        columns = varying.columns if varying else pd.DataFrame()
        check_formulas([(options[1].covariates, "noise")], columns)
    return RatesFit(
        states, allowed, solved, spans, settings["paths"], settings["left_out"], ends, varying,
        settings["groups"], turn, unpack_order(settings), arrays.get("rates_fit_unseen_exits"),
        options, settings.get("gain_by_other_start", 0.0),
    )  # fmt: skip
