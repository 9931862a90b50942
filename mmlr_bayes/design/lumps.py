"""Find the lumps that the rows cannot tell from the rest of the mean."""

from collections.abc import Iterator

import numpy as np

from mmlr_bayes._helpers.numerics import column_norms, triangular_factor
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, listing

# A lump is lost if the other columns of the mean leave less than this share of its own.
_LOST = 1e-10


def check_lumps(rows: Rows) -> None:
    """Refuse lumps that no fit could estimate from these rows."""
    labels = rows.layout.lump_labels
    require_seen(rows)
    never = [labels[k] for k in np.flatnonzero(rows.counts.sum(axis=0) < 1e-6)]
    if never:
        raise InputError(
            f"No row can have a jump for the lump {listing(never)}: its rate is zero, or the rows' "
            "ends rule it out. Remove it from ⟦lumps=⟧, or allow that transition."
        )
    for label, partner, _ in tied_lumps(rows, _LOST):
        raise InputError(
            f"The rows cannot tell the lump {label!r} from {partner}: its expected count in each "
            "row follows from theirs. Remove a lump, or use rows whose ends and lengths vary more."
        )


def require_seen(rows: Rows) -> None:
    """Require that the ends show every count, if the sojourns were measured."""
    if rows.measured is not None and rows.hidden.any():
        labels = [rows.layout.lump_labels[k] for k in np.flatnonzero(rows.hidden)]
        raise InputError(
            f"With measured sojourns, a lump is built only if the rows' ends show its count, and "
            f"they do not for {listing(labels)}. Use the model without the sojourn columns, "
            "or pass ⟦exact_entry=⟧ for a state whose entry ends a row."
        )


def tied_lumps(rows: Rows, least: float) -> Iterator[tuple[object, str, float]]:
    """Find the lumps of whose column the others leave a share below `least`.

    Each comes with what it is tied to, and the factor by which that raises its standard error.

    The share is 1 - R² of the lump's column on the others, and the factor is the root of its
    variance inflation factor.
    """
    layout = rows.layout
    if len(rows) <= layout.beta.stop:  # The priors must then do the work in any case.
        return
    whole = rows.by_coefficient(rows.tally_mean) / np.sqrt(rows.weight_time)[:, None]
    design = triangular_factor(whole / column_norms(whole))

    def left(place: int, others: list[int]) -> float:
        fitted = np.linalg.lstsq(design[:, others], design[:, place], rcond=1e-10)[0]
        return float(np.sum((design[:, place] - design[:, others] @ fitted) ** 2))

    drifts = list(range(layout.lump.start))
    lumps = range(layout.lump.start, layout.lump.stop)
    labels = dict(zip(lumps, layout.lump_labels, strict=True))
    for place in reversed(lumps):
        others = [k for k in lumps if k != place]
        share = left(place, drifts + others)
        if share >= least:
            continue
        partner = "the drifts"
        if left(place, drifts) >= least:
            nearest = min(others, key=lambda k: left(place, [*drifts, k]))
            alone = left(place, [*drifts, nearest]) < least
            partner = f"the lump {labels[nearest]!r}" if alone else "the other lumps together"
        yield labels[place], partner, max(share, 1e-300) ** -0.5
