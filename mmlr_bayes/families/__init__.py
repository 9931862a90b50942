"""What the noise looks like. A family is one file here, and one line in `FAMILIES`."""

from mmlr_bayes.families.family import Family
from mmlr_bayes.families.gaussian import Gaussian

FAMILIES: dict[str, Family] = {
    Gaussian.name: Gaussian(),
}
