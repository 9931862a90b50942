"""Tell when two labels name one unit. Levels, fresh starts and links all ask here."""

import datetime
import re
from collections.abc import Hashable, Iterable
from itertools import islice

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.chain.spelling import is_mistyped
from mmlr_bayes.errors import listing, plain, warn
from mmlr_bayes.tables.columns import fold, id_text
from mmlr_bayes.tables.conforming import refuse_ambiguous

# So many comparisons of two labels take about half a second.
_MOST_PAIRS = 50_000


def find_ids(values: pd.Series, known: pd.Index, from_file: bool) -> Ints:
    """Give each label its place among the `known`. New labels come after those, and -1 is none."""
    codes, labels = pd.factorize(values.astype(object))
    labels = pd.Index(labels, dtype=object, tupleize_cols=False)
    known = known.astype(object)
    places = known.get_indexer(labels)
    if (places < 0).any():
        alike = _respelt(list(labels[places < 0]), known)
        if from_file:  # As with its categories, a file's spelling is of no account.
            refuse_ambiguous(values.name, alike)
            for label in [label for label, found in alike.items() if len(found) == 1]:
                places[labels.get_loc(label)] = known.get_loc(alike.pop(label)[0])
        _warn_of_new(values.name, list(labels[places < 0]), known, alike, (places >= 0).any())
        places[places < 0] = len(known) + np.arange(np.sum(places < 0))
    return np.asarray(np.append(places, -1)[codes], dtype=np.int64)


def _warn_of_new(
    name: Hashable,
    new: list[Hashable],
    known: pd.Index,
    alike: dict[Hashable, list[Hashable]],
    some_known: bool,
) -> None:
    doubts = _mistyped(new, known) | alike
    outcome = "They are taken for new units. If they are not new, write them as they were fitted."
    said = [f"{plain(label)!r} for {plain(old[0])!r}" for label, old in doubts.items()]
    if said:
        more = f", and {len(said) - 3:,} more" if len(said) > 3 else ""
        warn(
            f"Column {name!r} has labels that look like fitted ones misspelt: "
            f"{', '.join(said[:3])}{more}. {outcome}"
        )
    elif new and not some_known and not set(map(_kind, new)) & set(map(_kind, known)):
        warn(
            f"The ids in column {name!r} differ in type from the fitted ones. They are "
            f"{_kind(new[0])}, such as {listing(new[:1])}, and were {_kind(known[0])}, such as "
            f"{listing(known[:1])}. {outcome}"
        )


def _kind(label: Hashable) -> str:
    if isinstance(label, datetime.datetime):
        return "times with a zone" if label.tzinfo else "dates"
    if isinstance(label, datetime.date):
        return "dates"
    if isinstance(label, str):
        return "text"
    return "numbers" if pd.api.types.is_number(label) else f"of the type {type(label).__name__}"


def warn_of_twins(columns: Iterable[pd.Series]) -> None:
    """Notice ids in one table that differ only in letter case, spacing or type."""
    for values in {values.name: values for values in columns}.values():
        if values.dtype.kind != "O":
            continue
        first: dict[str, Hashable] = {}
        labels = values.dropna().unique()
        pairs = [(first.setdefault(fold(id_text(label)), label), label) for label in labels]
        twins = [f"{plain(a)!r} and {plain(b)!r}" for a, b in pairs if a is not b]
        if twins:
            more = f", and {len(twins) - 3:,} more such pairs" if len(twins) > 3 else ""
            warn(
                f"Column {values.name!r} has ids that look like one id written in two ways: "
                f"{'; '.join(twins[:3])}{more}. They are taken as different. If they are the "
                "same, write them alike."
            )


def _bare(label: Hashable) -> str:
    return re.sub(r"(?<![\d.,])0+(?=\d)|[\s_]|(?<=\w)-", "", fold(id_text(label)))


def _respelt(new: list[Hashable], known: pd.Index) -> dict[Hashable, list[Hashable]]:
    """Find the labels that differ only in type, letter case, spacing or leading zeros."""
    spellings: dict[str, list[Hashable]] = {}
    for label in known:
        spellings.setdefault(_spelling(label), []).append(label)
    return {label: spellings[_spelling(label)] for label in new if _spelling(label) in spellings}


def _spelling(label: Hashable) -> str:
    """A date keeps its zeros and hyphens, without which 1 November would be 11 January."""
    text = id_text(label)
    return text if re.match(r"\d{4}-\d\d-\d\d", text) else _bare(text)


def _mistyped(new: list[Hashable], known: pd.Index) -> dict[Hashable, list[Hashable]]:
    """A slip leaves the digits as they are, so only labels with the same ones are compared."""
    by_digits: dict[str, list[Hashable]] = {}
    for label in known:
        by_digits.setdefault(re.sub(r"\D", "", str(label)), []).append(label)
    typed = [label for label in new if isinstance(label, str)]
    pairs = ((a, b) for a in typed for b in by_digits.get(re.sub(r"\D", "", str(a)), ()))
    return {a: [b] for a, b in islice(pairs, _MOST_PAIRS) if is_mistyped(_words(a), _words(b))}


def _words(label: Hashable) -> str:
    return re.sub(r"\d", "", str(label)).strip(" _-")
