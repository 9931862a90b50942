"""What the noise looks like. A family is one file here, and one line in `FAMILIES`."""

from numbers import Real
from typing import Any

from mmlr_bayes._helpers.arguments import check_choice
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError, listing, name_rows
from mmlr_bayes.families.family import Family
from mmlr_bayes.families.gamma import Gamma
from mmlr_bayes.families.gaussian import Gaussian
from mmlr_bayes.families.negative_binomial import NegativeBinomial
from mmlr_bayes.families.poisson import Poisson
from mmlr_bayes.families.tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    Gaussian.name: Gaussian(),
    Poisson.name: Poisson(),
    NegativeBinomial.name: NegativeBinomial(),
    Gamma.name: Gamma(),
    Tweedie.name: Tweedie(),
}


def choose_family(name: str, power: float | None = None, *, complete: bool = False) -> Family:
    """Find the family that a user names. Unless it must be `complete`, a power defaults to 1.5."""
    check_choice("family", name, list(FAMILIES))
    family = FAMILIES[name]
    if power is None and not (complete and family.power):
        return family
    if family.power is None:
        raise InputError(f"⟦power=⟧ is for ⟦family='tweedie'⟧, and ⟦family={name!r}⟧ has none.")
    if isinstance(power, bool) or not isinstance(power, Real) or not 1.01 <= float(power) <= 1.99:
        raise InputError(
            "⟦family='tweedie'⟧ needs a power from 1.01 to 1.99, such as ⟦power=1.5⟧; got "
            f"{power!r}. At 1 it would be the Poisson family, and at 2 the gamma."
        )
    return Tweedie(float(power))


def check_response(family: Family, y: Floats, index: Any = None) -> None:
    """Refuse responses that the family cannot give."""
    bad, needs = family.unsupported(y) if len(y) else (y > 0, "")
    if bad.any():
        raise InputError(
            f"The response is {listing(y[bad])} at {name_rows(bad, index)}, but "
            f"⟦family={family.name!r}⟧ needs {needs}."
        )
