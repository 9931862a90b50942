"""Hold the columns of rows to be predicted against those that the model was fitted to."""

import difflib
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from mmlr_bayes._helpers.types import State
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.tables.columns import fold, holds_numbers, numbers, respellings
from mmlr_bayes.tables.plain import plain_column

_MOST_LABELS = 1000


def conform(frame: pd.DataFrame, name: Hashable, training: pd.Series) -> pd.Series:
    """Give a column its training type, since a comparison across types is silently false."""
    values = frame[name]
    if not len(values):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_column(values.astype(object))
    if holds_numbers(training):
        if not holds_numbers(values):
            numbers(values)
        return values
    if training.dtype.kind == "O":
        values = _as_labels(frame, values, training)
    if isinstance(training.dtype, pd.CategoricalDtype):
        unseen = ~values.isin(training.dtype.categories)
        if unseen.any() and training.dtype.ordered:
            raise InputError(
                f"{name!r} has categories that the model was not given: "
                f"{listing(values[unseen].unique())} ({name_rows(unseen, frame.index)})."
            )
        return values if unseen.any() else values.astype(training.dtype)
    if isinstance(training.dtype, pd.DatetimeTZDtype) and hasattr(values.dtype, "tz"):
        return values.dt.tz_convert(training.dtype.tz)
    kinds = [pd.api.types.infer_dtype(column) for column in (training, values)]
    if kinds[0] != kinds[1] and not kinds[0].startswith("mixed") and "mixed" not in kinds[1]:
        raise InputError(
            f"Column {name!r} held values such as {listing(training[:1])} when the model was "
            f"fitted, but has {listing(values[:1])} here. Give it the same type."
        )
    return values


def _as_labels(frame: pd.DataFrame, values: pd.Series, training: pd.Series) -> pd.Series:
    """A file's labels may differ in case, or have been read as numbers."""
    known = list(training.unique()[:_MOST_LABELS])
    strange = values[~values.isin(known)].unique()[:_MOST_LABELS]
    matches = {label: respellings(frame, label, known) for label in strange}
    refuse_ambiguous(values.name, matches)
    spelling = {label: found[0] for label, found in matches.items() if len(found) == 1}
    if not spelling:
        return values
    return plain_column(values.astype(object).map(lambda label: spelling.get(label, label)))


def refuse_ambiguous(name: Hashable, matches: Mapping[Any, list[Any]]) -> None:
    """Refuse a file's number that several labels spell, as "1.1" and "1.10" do."""
    for label, found in matches.items():
        if len(found) > 1 and not isinstance(label, str):
            raise InputError(
                f"Column {name!r} was read as numbers, so {label} may be any of {listing(found)}. "
                "Put a row with each of them in the file, which keeps the column as text."
            )


def warn_of_unused_states(
    frame: pd.DataFrame, absent: Collection[Hashable], states: Sequence[State]
) -> None:
    """Notice a column such as ``start_state`` where the model looks for ``start``."""
    for name in sorted(absent, key=str):
        for other, values in frame.items():
            alike = fold(name) in fold(other).replace(
                "_", " "
            ).split() or difflib.get_close_matches(fold(name), [fold(other)], cutoff=0.75)
            if alike and values.notna().any() and values.dropna().isin(states).all():
                warn(
                    f"The new rows have no column {name!r}, so that state is taken as unknown. "
                    f"Did you mean {other!r}? Rename it to use it."
                )
