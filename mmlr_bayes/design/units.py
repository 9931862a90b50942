"""The units that have levels: numbering the fitted ones, and finding those of new rows."""

import re
from collections.abc import Hashable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.chain.spelling import is_mistyped
from mmlr_bayes.errors import InputError, listing, name_rows, plain, warn
from mmlr_bayes.families.family import Family
from mmlr_bayes.formulas.grammar import level_term
from mmlr_bayes.tables.columns import FROM_FILE, column, fold, has_column, sorted_codes
from mmlr_bayes.tables.conforming import refuse_ambiguous

# So many comparisons of two labels take about half a second.
_MOST_PAIRS = 50_000


def require_units(values: pd.Series) -> None:
    """Refuse a column whose values can have no levels."""
    term, count = level_term(values.name), values.nunique()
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


def number_units(values: pd.Series, x: Floats, family: Family) -> Ints:
    """Number the units in the order of their labels, and hold them against the other terms."""
    require_units(values)
    (codes, labels), term = sorted_codes(values), level_term(values.name)
    if len(labels) <= x.shape[1] and _reproduces(x, np.eye(len(labels))[codes]):
        raise InputError(
            f"The other terms already give each {values.name!r} a coefficient of its own, which "
            f"leaves nothing for {term}. Remove the one or the other."
        )
    if not family.linear and not _reproduces(x, np.ones((len(x), 1))):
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
    codes = _find(values, known, bool(frames[0].attrs.get(FROM_FILE)))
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


def _find(values: pd.Series, known: pd.Index, from_file: bool) -> Ints:
    """Give each label its place among the `known`. New labels come after those, and -1 is none."""
    codes, labels = pd.factorize(values.astype(object))
    places = known.astype(object).get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False))
    if (places < 0).any():
        alike = _respelt(list(labels[places < 0]), known)
        if from_file:  # As with its categories, a file's spelling is of no account.
            refuse_ambiguous(values.name, alike)
            for label in [label for label, found in alike.items() if len(found) == 1]:
                places[labels.get_loc(label)] = known.get_loc(alike.pop(label)[0])
        doubts = _mistyped(list(labels[places < 0]), known) | alike
        if said := [f"{plain(new)!r} for {plain(old[0])!r}" for new, old in doubts.items()]:
            more = f", and {len(said) - 3:,} more" if len(said) > 3 else ""
            warn(
                f"Column {values.name!r} has labels that look like fitted ones misspelt: "
                f"{', '.join(said[:3])}{more}. They are taken for new units, of whose levels "
                "nothing is known. If they are not new, write them as they were fitted."
            )
        places[places < 0] = len(known) + np.arange(np.sum(places < 0))
    return np.asarray(np.append(places, -1)[codes], dtype=np.int64)


def _bare(label: Hashable) -> str:
    return re.sub(r"(?<![\d.,])0+(?=\d)|[\s_]|(?<=\w)-", "", fold(label))


def _respelt(new: list[Hashable], known: pd.Index) -> dict[Hashable, list[Hashable]]:
    """Find the labels that differ only in type, letter case, spacing or leading zeros."""
    spellings: dict[str, list[Hashable]] = {}
    for label in known:
        spellings.setdefault(_bare(label), []).append(label)
    return {label: spellings[_bare(label)] for label in new if _bare(label) in spellings}


def _mistyped(new: list[Hashable], known: pd.Index) -> dict[Hashable, list[Hashable]]:
    """A slip leaves the digits as they are, so only labels with the same ones are compared."""
    by_digits: dict[str, list[Hashable]] = {}
    for label in known:
        by_digits.setdefault(re.sub(r"\D", "", str(label)), []).append(label)
    pairs = ((a, b) for a in new for b in by_digits.get(re.sub(r"\D", "", str(a)), ()))
    return {a: [b] for a, b in islice(pairs, _MOST_PAIRS) if is_mistyped(_words(a), _words(b))}


def _words(label: Hashable) -> str:
    return re.sub(r"\d", "", str(label)).strip(" _-")
