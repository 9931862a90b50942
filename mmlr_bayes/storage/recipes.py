"""A model's options, and the table that they were applied to, as settings and arrays, and back."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from mmlr_bayes.design.design import Design
from mmlr_bayes.formulas.safety import check_allowed
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.options import Observation, Regression
from mmlr_bayes.rates.own import OwnRates
from mmlr_bayes.recipe import Recipe, described
from mmlr_bayes.storage.codec import decode_column, encode, encode_column
from mmlr_bayes.tables.columns import FROM_FILE, TIME, UNITS
from mmlr_bayes.tables.plain import plain_column


def pack_options(options: Any) -> dict[str, Any]:
    """Describe one of the objects of `options`. It is an error if they could not be written."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str | tuple):
            return [plain(item) for item in value]
        return value

    found = plain(vars(options))
    encode(found)
    return dict(found)


def check_formulas(formulas: Iterable[tuple[Any, str]], frame: pd.DataFrame) -> None:
    """Refuse any (formula, side) that could run code. A formula may be None, or a dict of them."""
    for given, side in formulas:
        for text in given.values() if isinstance(given, Mapping) else filter(None, [given]):
            check_allowed(text, side, Terms.parse(text, side, frame).columns)


def pack_recipe(recipe: Recipe, design: Design) -> tuple[dict[str, Any], dict[str, Any]]:
    """Flatten a trimmed recipe. The columns that the design has whole are not repeated."""
    frame = recipe.frame
    columns = []
    arrays = {}
    for number, (name, values) in enumerate(frame.items()):
        about = None
        if not (len(frame) == len(design.data) and name in design.data):
            about, arrays[f"recipe_{number}"] = encode_column(values)
        columns.append((name, about))
    own = recipe.rates if isinstance(recipe.rates, OwnRates) else None
    has_rates = own is None or own.asked_for
    settings = {
        "seen": pack_options(recipe.seen),
        "regression": pack_options(recipe.regression),
        "phases": None if has_rates or own is None else own.model.phases,
        "has_rates": has_rates,
        "own": own is not None,
        "columns": columns,
        "attrs": {key: frame.attrs[key] for key in (FROM_FILE, UNITS, TIME) if key in frame.attrs},
    }
    encode(settings)
    return settings, arrays


def unpack_recipe(settings: dict[str, Any], arrays: dict[str, Any], design: Design) -> Recipe:
    """Invert `pack_recipe`. The rows are numbered anew."""
    columns = {
        name: design.data[name].reset_index(drop=True)
        if about is None
        else plain_column(decode_column(about, arrays[f"recipe_{number}"]))
        for number, (name, about) in enumerate(settings["columns"])
    }
    frame = pd.DataFrame(columns)
    regression = Regression(**settings["regression"])
    frame.attrs = settings["attrs"]
    formula = regression.formula
    check_formulas([(formula, "lhs"), (formula, "rhs"), (regression.noise, "noise")], frame)
    rates = (design.rates_fit or design.env) if settings["has_rates"] else None
    seen = Observation(**settings["seen"])
    return Recipe(
        frame=frame,
        rates=described(rates, settings["phases"], settings["own"]),
        seen=seen,
        regression=regression,
    )
