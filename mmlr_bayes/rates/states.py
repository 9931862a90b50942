"""The states whose rates are estimated: those in the rows, and hidden ones that options name."""

from collections.abc import Collection, Sequence

import pandas as pd

from mmlr_bayes._helpers.types import State
from mmlr_bayes.chain.labels import states_in
from mmlr_bayes.chain.spelling import did_you_mean, is_mistyped, is_slip, passed_through, same_word
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.observed import Columns
from mmlr_bayes.tables.columns import respellings

_MOST_STATES = 20  # That is 380 rates. More labels are likelier to be ids.
_REMEDY = "If it is a state of its own, list all the states in ⟦states=⟧."


def infer_states(
    frame: pd.DataFrame,
    columns: Columns,
    pairs: list[tuple[State, State]] | None,
    sets: dict[State, list[State]],
) -> tuple[State, ...]:
    """List the states, given the `pairs` that are allowed and the `sets` of censored ends."""
    start = frame[columns.start]
    end = frame[columns.end]
    cells = *start.dropna().unique(), *end.dropna().unique()
    matches = {c: [c] if c in sets else respellings(frame, c, sets) for c in cells}
    censored = {label: found for label, found in matches.items() if found}
    start = start[~start.isin(list(censored))]
    end = end[~end.isin(list(censored))]
    starts = list(start.dropna().unique()[:99])
    end = end[~end.isin([s for s in end.dropna().unique() if respellings(frame, s, starts)])]
    seen = states_in([start, end])
    named = dict.fromkeys(state for group in (*(pairs or []), *sets.values()) for state in group)
    hidden = [state for state in named if state not in seen and str(state) not in map(str, seen)]
    labels = states_in([start, end], hidden)
    if not 0 < len(labels) <= _MOST_STATES:
        raise InputError(
            f"Columns {start.name!r} and {end.name!r} hold {len(labels):,} states "
            f"({listing(labels)}). Rates can be estimated for 1 to {_MOST_STATES}."
        )
    for label in sets.keys() - {label for found in censored.values() for label in found}:
        alike = [s for s in seen if s not in (*starts, *named, label) and is_slip(label, s)]
        if alike:
            raise InputError(
                f"⟦censored⟧ has the label {label!r}, which no row has. Did you mean {alike[0]!r}? "
                f"{_REMEDY}"
            )
    _warn_of_typos(pd.concat([start.astype(object), end.astype(object)]), named)
    for state in hidden:
        _check_hidden(state, [s for s in (*seen, *hidden) if s != state], pairs, sets)
    return labels


def _warn_of_typos(cells: pd.Series, named: Collection[State]) -> None:
    """Notice a label in the rows that is nearly a more common one. An option may vouch for it."""
    counts = cells.value_counts()
    labels = [label for label in counts.index if isinstance(label, str)]
    for place, label in enumerate(labels):
        for usual in labels[:place]:
            # "BBB" beside "BB" may be meant, so a typo must be rare: in two cells, or one in 20.
            rare = counts[label] <= max(2, counts[usual] / 20) < counts[usual]
            respelt = len(label) > 2 and same_word(label, usual)
            if label not in named and (respelt or (rare and is_mistyped(label, usual))):
                rows = cells.index[cells.isin([label])].unique()
                warn(
                    f"{label!r} at {name_rows([True] * len(rows), rows)} is taken as a state of "
                    f"its own. Did you mean {usual!r}? Then correct the data. If it is meant, "
                    "⟦give estimate_rates¦list⟧ all the states in ⟦states=⟧."
                )
                break


def _check_hidden(
    state: State,
    others: Sequence[State],
    pairs: list[tuple[State, State]] | None,
    sets: dict[State, list[State]],
) -> None:
    """A state that no row has makes sense if paths pass through it, or may end there unseen."""
    allowed = any(state in pair for pair in pairs or ())
    message = (
        f"⟦{'allowed' if allowed else 'censored'}⟧ names {state!r}, but no row starts or ends there"
    )
    guess = did_you_mean(state, others)
    may_end = [(state, None) for members in sets.values() if state in members]
    useful = state in passed_through([*(pairs or ()), *may_end])
    # A label that is named together with its lookalike is no misspelling of it.
    beside = {s for group in (*(pairs or ()), *sets.values()) if state in group for s in group}
    rivals = [other for other in others if other not in beside]
    if pairs is not None and not allowed:
        message += ", and no allowed transition leads to it"
        misspelt = any(is_slip(state, other) for other in rivals)
    else:
        misspelt = not useful and any(same_word(state, other) for other in rivals)
    if misspelt:
        raise InputError(f"{message}.{guess} {_REMEDY}")
    if not useful or any(is_mistyped(state, other) for other in others):
        warn(f"{message}, so it is taken as a state that is never seen.{guess} {_REMEDY}")
