"""A `Design` as settings and arrays, and back."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes.chain.environment import environment_of, scheme_of
from mmlr_bayes.chain.rate_law import RateError
from mmlr_bayes.chain.scheme import Ends
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_durations
from mmlr_bayes.design.absorbed import Aside
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.families import choose_family
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.observed import Columns
from mmlr_bayes.storage.codec import decode, decode_column, encode, encode_column
from mmlr_bayes.storage.rates import (
    pack_law,
    pack_rates,
    pack_terms,
    unpack_law,
    unpack_rates,
    unpack_terms,
)
from mmlr_bayes.storage.runs import check_codes, pack_links, unpack_links, unpack_order
from mmlr_bayes.tables.columns import FROM_FILE, gather, group_codes
from mmlr_bayes.tables.plain import plain_column

_SIDES = ("response", "regressors", "noise")


def pack_design(design: Design) -> tuple[dict[str, Any], dict[str, Any]]:
    """Flatten a design. A formula that `load` would refuse is refused here already."""
    rows = design.rows
    data = design.data
    arrays = {
        "rates": design.env.rates.to_numpy(),
        "y": rows.y,
        "x": rows.x,
        "duration": rows.duration,
        "start": rows.spans.start,
        "end": rows.spans.end,
    }
    if design.noise:
        arrays["z"] = rows.z
    if rows.measured is not None:
        arrays["measured"] = rows.measured
    if design.unit is not None:
        arrays["unit"] = design.unit
    if rows.offset is not None:
        arrays["offset"] = rows.offset
    if rows.level is not None:
        arrays["level"] = rows.level
    if design.columns.blocks is not None:
        arrays["block"] = rows.group
    arrays |= pack_links(design)
    about_rates = None
    if design.rates_estimate:
        about_rates, of_rates = pack_rates(design.rates_estimate)
        arrays |= of_rates
    if design.covariates:
        arrays |= {"w": rows.spans.w, "rates_slopes": rows.spans.scheme.slopes}
    settings: dict[str, Any] = {
        "ends": tuple(rows.spans.scheme.ends),
        "covariates": design.covariates
        and (pack_terms(design.covariates.terms), design.covariates.centre),
        "layout": asdict(design.layout) | {"family": design.layout.family.name},
        "power": design.layout.family.power,
        "period": rows.spans.scheme.period,
        "discrete": rows.spans.scheme.discrete,
        "multiplies": design.multiplies,
        "autocorrelated": design.autocorrelated,
        "rates": design.rates,
        "rates_law": rows.rate_error and pack_law(rows.rate_error.law),
        "rates_fit": about_rates,
        "columns": design.columns._asdict(),
        "time_column": design.links and (design.links.column, design.links.numeric),
        "order": design.order and tuple(design.order),
        "noise_centre": design.noise_centre,
        "dropped": design.dropped,
        "from_file": bool(data.attrs.get(FROM_FILE)),
    }
    for side in _SIDES:
        terms = getattr(design, side)
        settings[side] = pack_terms(terms) if terms else None
    tables = {"data": [values for _, values in data.items()], "index": _index_columns(data.index)}
    if design.aside:
        tables["whole_index"] = _index_columns(design.aside.fitted.index)
        arrays |= {"fitted": design.aside.fitted.to_numpy(), "aside_y": design.aside.y}
    for kind, columns in tables.items():
        settings[kind] = []
        for number, values in enumerate(columns):
            about, arrays[f"{kind}_{number}"] = encode_column(values)
            settings[kind].append((values.name, about))
    _check_reopens(design, settings, arrays)
    return settings, arrays


def _index_columns(index: pd.Index) -> list[pd.Series]:
    return [index.get_level_values(k).to_series() for k in range(index.nlevels)]


def _index(columns: list[pd.Series]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(columns[0], tupleize_cols=False)


def _check_reopens(design: Design, settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Rehearse `load`, so that no file is written that it would refuse or misread."""
    stored = decode(encode(settings))
    try:
        again = unpack_design(stored, arrays)
        labels = [
            (d.layout, d.columns, d.regressors.categories, d.rows.spans.scheme.ends)
            for d in (design, again)
        ]
        if labels[0] != labels[1]:
            raise ValueError("a label would change")
    except Exception as error:  # Labels are the user's objects, and can fail in any way.
        raise InputError(
            f"This fit could not be opened again ({error}), so it was not saved. Use text, "
            "numbers or dates for the row labels, states and categories."
        ) from error


def unpack_design(settings: dict[str, Any], arrays: dict[str, Any]) -> Design:
    """Rebuild a design. Formulas are checked before anything can evaluate them."""
    response = unpack_terms(settings["response"])
    regressors = unpack_terms(settings["regressors"])
    noise = unpack_terms(settings["noise"]) if settings["noise"] else None
    family = choose_family(settings["layout"]["family"], settings.get("power"), complete=True)
    layout = Layout(**settings["layout"] | {"family": family})
    period = settings.get("period")
    env = environment_of(
        arrays["rates"], layout.states, period if settings.get("discrete") else None
    )
    n = len(arrays["y"])
    m = len(layout.states)
    z = arrays.get("z", np.empty((n, 0)))
    measured = arrays.get("measured")
    ends = Ends(*settings["ends"])
    slopes = arrays.get("rates_slopes")
    shapes = arrays.get("shapes")
    scheme = replace(scheme_of(env), ends=ends, slopes=slopes, shapes=shapes, period=period)
    stored = settings["covariates"]
    covariates = stored and Covariates(unpack_terms(stored[0]), stored[1])
    # The kernels do not check bounds, so a damaged file must stop here.
    duration = arrays["duration"]
    start = arrays["start"]
    end = arrays["end"]
    check_durations("The stored duration", duration)
    sizes = arrays["x"].shape, z.shape, np.shape([start, end]), duration.shape
    if sizes != ((n, len(layout.terms)), (n, len(layout.noise_terms)), (2, n), (n,)):
        raise ValueError("the arrays differ in shape")
    check_codes(start, end, m + len(ends.censored))
    spans, links = unpack_links(Spans.under(scheme, duration, start, end, arrays.get("w")), arrays)
    if links and settings.get("time_column"):
        column, numeric = settings["time_column"]
        links = links._replace(column=column, numeric=numeric)
    if not (measured is not None or spans.visitable.any(axis=1).all()):
        raise ValueError("the states do not fit the rates")

    def columns(kind: str) -> list[pd.Series]:
        return [
            decode_column(about, arrays[f"{kind}_{number}"]).rename(name)
            for number, (name, about) in enumerate(settings[kind])
        ]

    aside = None
    if "fitted" in arrays:
        fitted = pd.Series(arrays["fitted"].astype(bool), _index(columns("whole_index")))
        aside = Aside(fitted, arrays["aside_y"])
    data = gather(pd.DataFrame(index=_index(columns("index"))), map(plain_column, columns("data")))
    data.attrs[FROM_FILE] = settings["from_file"]
    named = Columns(**settings["columns"])
    law = settings["rates_law"]
    group = arrays.get("block", group_codes(data, named.groups) if named.groups else None)
    own = settings["rates"] == "estimated"
    error = law and RateError(unpack_law(law), own)
    rates_fit = settings["rates_fit"] and unpack_rates(settings["rates_fit"], arrays, layout.states)
    offset = arrays.get("offset")
    level = arrays.get("level")
    rows = Rows(
        layout=layout,
        y=arrays["y"],
        x=arrays["x"],
        z=z,
        spans=spans,
        measured=measured,
        group=group,
        rate_error=error,
        offset=offset,
        level=level,
    )
    return Design(
        env=env,
        rates=settings["rates"],
        columns=named,
        response=response,
        regressors=regressors,
        noise=noise,
        noise_centre=settings["noise_centre"],
        data=data,
        dropped=settings["dropped"],
        rows=rows,
        unit=arrays.get("unit"),
        covariates=covariates,
        rates_fit=rates_fit,
        links=links,
        order=unpack_order(settings),
        multiplies=settings.get("multiplies", False),
        autocorrelated=settings.get("autocorrelated", False),
        aside=aside,
    )
