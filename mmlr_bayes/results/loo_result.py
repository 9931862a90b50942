"""ArviZ's LOO result, in a form that the installed ArviZ can compare."""

from dataclasses import replace
from typing import Any

import pandas as pd
from arviz_stats import utils

from mmlr_bayes.results.arviz_imports import classic_arviz

# ArviZ 1 has a class for each kind of score.
_Base: Any = getattr(utils, "ELPDDataLOO", utils.ELPDData)
_classic = classic_arviz()


class Unweighted(_Base):  # type: ignore[misc]
    """Its Pareto k is NaN, so it prints without ArviZ's count of good and bad ones."""

    def __str__(self) -> str:
        return str(_Base.__str__(replace(self, pareto_k=None)))


def comparable(result: Any) -> Any:
    """Make a result one that ArviZ 0.23 takes too, if that is installed."""
    return result if _classic is None else Both(**vars(result))


if _classic is not None:

    class Both(_classic.ELPDData, _Base):  # type: ignore[name-defined, misc]
        """`arviz_stats` reads a result's attributes, and ArviZ 0.23 reads it as a Series."""

        def __init__(self, **fields: Any) -> None:
            names = {"elpd_loo": "elpd", "p_loo": "p", "loo_i": "elpd_i"}
            entries = {name: fields[own] for name, own in names.items()} | fields
            pd.Series.__init__(self, entries, dtype=object)
            self.__dict__.update(fields, _given=list(fields))

        def __reduce_ex__(self, protocol: Any) -> Any:
            return comparable, (self._plain(),)

        def __bool__(self) -> bool:
            return True

        def _plain(self) -> Any:
            kind = Unweighted if self.pareto_k.isnull().all() else _Base
            return kind(**{name: getattr(self, name) for name in self._given})

        def copy(self, deep: bool = True) -> Any:
            """Copy both forms."""
            return comparable(self._plain())

        def __str__(self) -> str:
            return str(self._plain())
