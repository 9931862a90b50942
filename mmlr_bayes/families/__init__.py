"""What the noise looks like. A family is one file here, and one line in `FAMILIES`."""

from typing import Any

from mmlr_bayes._options import check_choice
from mmlr_bayes._types import Floats
from mmlr_bayes.errors import InputError, listing, name_rows
from mmlr_bayes.families.family import Family
from mmlr_bayes.families.gamma import Gamma
from mmlr_bayes.families.gaussian import Gaussian
from mmlr_bayes.families.negative_binomial import NegativeBinomial
from mmlr_bayes.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    Gaussian.name: Gaussian(),
    Poisson.name: Poisson(),
    NegativeBinomial.name: NegativeBinomial(),
    Gamma.name: Gamma(),
}


def choose_family(name: str) -> Family:
    """Find the family that a user names."""
    check_choice("family", name, list(FAMILIES))
    return FAMILIES[name]


def check_response(family: Family, y: Floats, index: Any = None) -> None:
    """Refuse responses that the family cannot give."""
    bad, needs = family.unsupported(y) if len(y) else (y > 0, "")
    if bad.any():
        raise InputError(
            f"The response is {listing(y[bad])} at {name_rows(bad, index)}, but "
            f"family={family.name!r} needs {needs}."
        )
