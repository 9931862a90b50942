"""The units that have levels: numbering the fitted ones, and finding those of new rows."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.families.family import Family
from mmlr_bayes.formulas.grammar import level_term
from mmlr_bayes.tables.columns import FROM_FILE, column, group_codes, has_column, sorted_codes
from mmlr_bayes.tables.ids import find_ids


def require_units(values: pd.Series) -> None:
    """Refuse a column whose values can have no levels."""
    term = level_term(values.name)
    count = values.nunique()
    if count == 1:
        raise InputError(
            f"{term} needs several units, but {values.name!r} has the one value "
            f"{listing(values[:1])}. The intercept is that unit's level, so remove the term."
        )
    if count == len(values):
        raise InputError(
            f"{term} needs units with several rows, but every row has a {values.name!r} of its "
            "own, so a level cannot be told from the noise. Name the column that a unit's rows "
            "share, or remove the term."
        )


def warn_of_merged_units(levels: pd.Series, units: pd.DataFrame) -> None:
    """Notice levels by one of the columns that only together name a unit."""
    count = group_codes(units, units.columns).max() + 1
    own = levels.nunique()
    if levels.name in units and count > own:
        term = level_term(":".join(map(str, units.columns)))
        warn(
            f"{level_term(levels.name)} gives {own:,} levels to the {count:,} units that ⟦unit=⟧ "
            f"names, since units with the same {levels.name!r} share one. To give each unit a "
            f"level of its own, write {term}."
        )


def number_units(values: pd.Series, x: Floats, family: Family) -> Ints:
    """Number the units in the order of their labels, and hold them against the other terms."""
    require_units(values)
    codes, labels = sorted_codes(values)
    term = level_term(values.name)
    if len(labels) <= x.shape[1] and _reproduces(x, np.eye(len(labels))[codes]):
        raise InputError(
            f"The other terms already give each {values.name!r} a coefficient of its own, which "
            f"leaves nothing for {term}. Remove the one or the other."
        )
    if family.link.is_log and not _reproduces(x, np.ones((len(x), 1))):
        raise InputError(f"With ⟦family={family.name!r}⟧, {term} needs the formula's intercept.")
    return codes


def _reproduces(x: Floats, columns: Floats) -> bool:
    basis = np.linalg.qr(x)[0]
    return bool(np.abs(columns - basis @ (basis.T @ columns)).max() < 1e-6)


def read_units(frames: Sequence[pd.DataFrame], known: pd.Index) -> Ints:
    """Number the units of new rows, in some versions of one table. New units follow the `known`.

    A row without a label is a unit by itself, and the same one in each version.
    """
    values = pd.concat([_column(frame, known.name) for frame in frames])
    codes = find_ids(values, known, bool(frames[0].attrs.get(FROM_FILE)))
    alone = max(codes.max(initial=0) + 1, len(known)) + np.arange(len(frames[0]))
    return np.where(codes < 0, np.tile(alone, len(frames)), codes)


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Read new rows' units, which are all missing if the column is."""
    if not has_column(frame, name):
        return pd.Series(None, frame.index, dtype=object, name=name)
    values = column(frame, name, "the levels").astype(object)
    if values.hasnans:
        warn(
            f"{name!r} is missing at {name_rows(values.isna(), frame.index)}, so each of those "
            "rows is taken for a new unit."
        )
    return values
