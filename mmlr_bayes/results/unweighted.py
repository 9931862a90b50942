"""ArviZ's LOO result, for scores that took no importance weights."""

from dataclasses import replace
from typing import Any

from arviz_stats import utils

# ArviZ 1 has a class for each kind of score.
_Base: Any = getattr(utils, "ELPDDataLOO", utils.ELPDData)


class Unweighted(_Base):  # type: ignore[misc]
    """Its Pareto k is NaN, so it prints without ArviZ's count of good and bad ones."""

    def __str__(self) -> str:
        return str(_Base.__str__(replace(self, pareto_k=None)))
