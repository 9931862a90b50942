"""Estimated rates as settings and arrays, and back."""

from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.chain.rate_law import NORMAL_GRID, RateLaw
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
from mmlr_bayes.rates.estimated import EstimatedRates, Varying
from mmlr_bayes.rates.panel import RateSolution
from mmlr_bayes.rates.priors import RatePriors
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.rates.row_panel import Slopes
from mmlr_bayes.rates.solving import Solved
from mmlr_bayes.storage.codec import decode_column, encode_column
from mmlr_bayes.storage.recipes import check_formulas, pack_options
from mmlr_bayes.storage.runs import check_codes, unpack_order
from mmlr_bayes.tables.plain import plain_column

_ROWS = ("duration", "start", "end", "w")


def pack_terms(terms: Terms) -> dict[str, Any]:
    """Describe a formula's side. One that could run code is refused."""
    check_allowed(terms.formula, terms.side, terms.columns)
    settings = asdict(terms)
    settings["levels"] = settings.pop("categories")  # That is the format's word.
    return settings


def unpack_terms(settings: dict[str, Any]) -> Terms:
    """Invert `pack_terms`, with the same refusal."""
    given = dict(settings)
    terms = Terms(categories=given.pop("levels"), **given)
    check_allowed(terms.formula, terms.side, terms.columns)
    return terms


def pack_law(law: RateLaw) -> dict[str, Any]:
    """Describe the law of the rates' error."""
    return {field.name: getattr(law, field.name) for field in fields(law)}


def unpack_law(settings: dict[str, Any]) -> RateLaw:
    """Invert `pack_law`."""
    count = len(settings["cells"])
    shapes = {"cells": 3, "table": len(NORMAL_GRID), "correlation": count, "cov": count}
    arrays = {name: settings[name].reshape(count, size) for name, size in shapes.items()}
    return RateLaw(
        **arrays | {"cells": arrays["cells"].astype(np.int64)},
        dof=settings["dof"],
        inflation=settings["inflation"],
        redraws=settings.get("redraws", False),
    )


def pack_rates(estimate: EstimatedRates) -> tuple[dict[str, Any], dict[str, Any]]:
    """Flatten the result of `estimate_rates`, with the rows behind it."""
    solved = estimate.solved
    values = {name: getattr(estimate.spans, name) for name in _ROWS}
    arrays = {f"rates_fit_{name}": array for name, array in values.items() if array is not None}
    settings = {
        "allowed": estimate.allowed,
        "solution": tuple(solved.solution),
        "status": solved.status,
        "time_at_risk": solved.time_at_risk,
        "slopes": solved.slopes and tuple(solved.slopes),
        "law": pack_law(solved.law),
        "priors": [(prior.family, prior.parameters) for prior in solved.priors.each],
        "decided": solved.decided,
        "paths": estimate.paths,
        "left_out": estimate.left_out,
        "ends": tuple(estimate.ends),
        "groups": estimate.groups,
        "varying": None,
        "phases": 1 if estimate.shapes is None else 2,
        "order": estimate.order and tuple(estimate.order),
        "period": estimate.spans.scheme.discrete_period,
        "linked": estimate.spans.runs is not None,
        "gain_by_other_start": estimate.gain_by_other_start,
    }
    with suppress(InputError):  # Without its options, the estimate can still be used.
        settings["options"] = estimate.options and tuple(map(pack_options, estimate.options))
    if estimate.turn is not None:
        arrays["rates_fit_turn"] = estimate.turn
    if estimate.fresh_start:
        arrays["rates_fit_fresh"] = estimate.spans.fresh
    if estimate.unseen_exits is not None:
        arrays["rates_fit_unseen_exits"] = estimate.unseen_exits
    if estimate.varying:
        (terms, centre), sloped, frame = estimate.varying
        columns = []
        for number, (name, column) in enumerate(frame.items()):
            about, arrays[f"rates_fit_column_{number}"] = encode_column(column)
            columns.append((name, about))
        settings["varying"] = pack_terms(terms), centre, sloped, columns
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
        varying = Varying(Covariates(unpack_terms(terms), centre), sloped, pd.DataFrame(frame))
        scheme = Scheme(scheme.generator, ends, np.zeros((len(centre), m, m)))
    rates, information, log_likelihood, converged = settings["solution"]
    solved = Solved(
        solution=RateSolution(
            rates=rates,
            information=information.reshape(len(rates), len(rates)),
            log_likelihood=log_likelihood,
            converged=converged,
        ),
        status=settings["status"],
        time_at_risk=settings["time_at_risk"],
        slopes=settings["slopes"] and Slopes(*settings["slopes"]),
        law=unpack_law(settings["law"]),
        priors=RatePriors(tuple(Prior(family, **given) for family, given in settings["priors"])),
        decided=settings["decided"],
    )
    scheme = replace(scheme, shapes=np.zeros((2, m)) if settings.get("phases") == 2 else None)
    period = settings.get("period")
    scheme = replace(scheme, period=period, discrete=period is not None)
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
    estimate = EstimatedRates(
        states=states,
        allowed=allowed,
        solved=solved,
        spans=spans,
        paths=settings["paths"],
        left_out=settings["left_out"],
        ends=ends,
        varying=varying,
        groups=settings["groups"],
        turn=turn,
        order=unpack_order(settings),
        unseen_exits=arrays.get("rates_fit_unseen_exits"),
        options=options,
        gain_by_other_start=settings.get("gain_by_other_start", 0.0),
    )
    return RatesFit(estimate)
