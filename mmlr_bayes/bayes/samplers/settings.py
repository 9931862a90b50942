"""The options of one Bayesian fit."""

from dataclasses import dataclass

from mmlr_bayes._helpers.arguments import check_choice, check_count, check_probability
from mmlr_bayes.errors import InputError


@dataclass(frozen=True)
class Settings:
    """Validated options; None leaves a choice to the sampler."""

    method: str
    marginalize: bool
    sampler: str | None
    draws: int
    tune: int | None
    chains: int
    thin: int | None
    target_accept: float | None
    progressbar: bool
    max_memory: float

    @property
    def automatic(self) -> bool:
        """Whether the effort is left to the sampler, which may then repeat a poor run."""
        return not (self.target_accept or self.tune or self.thin)

    @property
    def fixed(self) -> tuple[str, ...]:
        """The options that were given, of those that keep a fit from some way of trying harder."""
        names = "sampler", "tune", "thin", "target_accept"
        return tuple(name for name in names if getattr(self, name))

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("nuts", "laplace"))
        check_count("draws", self.draws, 100 if self.method == "laplace" else 10)
        check_count("chains", self.chains)
        for name, value, least in (("tune", self.tune, 20), ("thin", self.thin, 1)):
            if value is not None:
                check_count(name, value, least)
        if self.sampler is not None:
            check_choice("sampler", self.sampler, ("nutpie", "pymc"))
        if self.target_accept is not None:
            check_probability("target_accept", self.target_accept)
        if not (isinstance(self.max_memory, int | float) and self.max_memory > 0):
            raise InputError(f"max_memory is a positive number of MB; got {self.max_memory!r}.")
        if not self.marginalize and (self.sampler == "nutpie" or self.method == "laplace"):
            raise InputError(
                "marginalize=False moves the sojourns with a step method that nutpie and Laplace "
                "cannot take. Leave sampler= and method= out, or use marginalize=True."
            )
