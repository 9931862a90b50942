"""What stands behind a fit by GLS or by maximum likelihood: an estimate and its distribution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import check_draws, tails
from mmlr_bayes._helpers.display import Part, number
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.checks.case import FittedCase
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.estimators.estimate import Estimate, sample_estimate
from mmlr_bayes.estimators.gls import with_noise
from mmlr_bayes.estimators.paper import paper_solution
from mmlr_bayes.estimators.rate_error import shifts
from mmlr_bayes.results.fitted import Fitted

DRAWS = 4000
"""The draws that an estimate predicts with: as many as a default posterior has."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimated(Fitted):
    """A point estimate with a sampling distribution."""

    estimate: Estimate

    @property
    def estimates(self) -> Floats:
        """The reported estimate."""
        return self.estimate.constrain(self.layout, self.estimate.free)

    @property
    def unpaired(self) -> bool:
        """An older file lacks the estimate's slopes in the rates."""
        return self.estimate.slopes is None and self.design.rows.rate_law is not None

    @property
    def attrs(self) -> dict[str, Any]:
        """What a tree of draws records."""
        return {"estimator": self.label, "distribution": "sampling distribution, not a posterior"}

    def case(self) -> FittedCase:
        """Present the fit to the checks."""
        return replace(super().case(), estimate=self.estimate)

    def summary(self, prob: float) -> pd.DataFrame:
        """Give t intervals, on the log scale for σ, and widen them for any error of the rates."""
        estimate = self.estimate
        layout = self.layout
        given = np.sqrt(np.diag(estimate.cov))
        half = special.stdtrit(estimate.dof, tails(prob)[1]) * given
        half[self._on_boundary] = np.nan
        moves = None if self._moves is None else self._moves.theta - estimate.free
        with np.errstate(over="ignore"):
            free = estimate.free - estimate.bias + _reach(half, moves, prob)
            lower, upper = estimate.constrain(layout, free)
        sd = np.sqrt(np.diag(self._free_cov)) * self._stretch
        columns = {"estimate": self.estimates, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(layout.names, name="parameter"))

    def cov(self) -> Floats:
        """Carry the covariance to the parameters' own scales, by the delta method."""
        return self._free_cov * np.outer(self._stretch, self._stretch)

    def derive(self, quantities: Derived, prob: float) -> pd.DataFrame:
        """Use the delta method, with Satterthwaite's degrees of freedom, on the link's scale."""
        beta = self.layout.beta
        link = quantities.link
        weights = quantities.slopes(self.estimates)
        centre = quantities.values(self.estimates[None])[0]
        cov = self.estimate.cov[beta, beta]
        sd = np.sqrt(np.maximum(np.sum(weights @ cov * weights, axis=1), 0))

        # A combination takes the degrees of freedom of the coefficients that it leans on.
        shares = weights**2 * np.diag(cov) + 1e-300
        dof = shares.sum(axis=1) / (shares @ (1 / self.estimate.dof[beta]))
        half = special.stdtrit(dof, tails(prob)[1]) * sd / link.slope(centre.clip(1e-300))

        moves = None
        if self._moves is not None:
            moved = quantities.at(self._moves)
            moves = link.distance(moved, centre)
            sd = np.hypot(sd, moved.std(axis=0))
        lower, upper = link.interval(centre, _reach(half, moves, prob))
        return pd.DataFrame({"estimate": centre, "sd": sd, "lower": lower, "upper": upper})

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw from the sampling distribution."""
        check_draws(count)
        free = sample_estimate(self.estimate, self.layout, count, rng)
        moved = self._with_rates(free, self.estimate, self.layout, rng)
        return replace(moved, theta=self.estimate.constrain(self.layout, moved.theta))

    @property
    def fixed_rate_draws(self) -> Draws:
        """One chain of draws to simulate from."""
        return self._simulated[0]

    @property
    def paired_draws(self) -> Draws:
        """The same draws, each moved to rates of its own."""
        return self._simulated[1]

    def _for_simulation(self) -> Estimate:
        return self.estimate

    @cached_property
    def _simulated(self) -> tuple[Draws, Draws]:
        estimate = self._for_simulation()
        layout = self.design.layout
        rng = self.rng(Stream.PARAMETERS)
        free = sample_estimate(estimate, layout, DRAWS, rng)
        fixed = Draws.of(layout, estimate.constrain(layout, free))
        moved = self._with_rates(free, estimate, layout, rng)
        paired = replace(moved, theta=estimate.constrain(layout, moved.theta))
        return fixed.take(np.newaxis), paired.take(np.newaxis)

    @cached_property
    def _moves(self) -> Draws | None:
        """The estimate under many draws of the rates, with σ as its log, unless they are known."""
        if self.estimate.slopes is None:
            return None
        centre = np.tile(self.estimate.free, (DRAWS, 1))
        return self._with_rates(centre, self.estimate, self.layout, self.rng(Stream.RATES))

    def _with_rates(
        self, free: Floats, estimate: Estimate, layout: Layout, rng: np.random.Generator
    ) -> Draws:
        """Move vectors like `estimate.free` to rates of their own. They stay on that scale."""
        rows = self.design.rows
        law = rows.rate_law
        if self.unpaired or estimate.slopes is None or not law:
            return Draws.of(layout, free)
        rates = law.draw(rng, len(free), rows.spans)
        moved = free + shifts(rows, estimate.slopes, rates, layout.positive)
        return replace(Draws.of(layout, moved), rates=rates, law=law)

    @property
    def _free_cov(self) -> Floats:
        cov = self.estimate.cov
        return cov if self._moves is None else cov + np.cov(self._moves.theta.T)

    @property
    def _on_boundary(self) -> Mask:
        """The noise parameters that have collapsed, and so have no error to report."""
        collapsed = np.diag(self.estimate.cov) == 0
        collapsed[self.layout.beta] = False
        return np.asarray(collapsed)

    @property
    def _stretch(self) -> Floats:
        """Each parameter's slope in its own coordinate. A spread's is a secant, as it may be 0."""
        estimate = self.estimate
        layout = self.layout
        scale = np.where(layout.positive, self.estimates, 1)
        if layout.varying:
            place = layout.spread.start
            sd = np.sqrt(estimate.cov[place, place])
            ends = estimate.free + np.outer([-sd, sd], np.eye(layout.size)[place])
            scale[place] = np.ptp(estimate.constrain(layout, ends)[:, place]) / (2 * sd)
        return np.where(self._on_boundary, np.nan, scale)


def _reach(half: Floats, moves: Floats | None, prob: float) -> Floats:
    """Return an interval's two ends, less its centre.

    `half` is the half-width given the rates, and `moves` are what draws of the rates do to the
    estimate. The two errors are independent, so on each side their squares are added.
    """
    sides = np.array([[-1], [1]])
    extra = 0 if moves is None else np.maximum(sides * np.quantile(moves, tails(prob), axis=0), 0)
    return np.asarray(sides * np.hypot(half, extra))


class WeightedGLS(Estimated):
    """GLS that weights each row by its whole variance."""

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return "GLS (variance)"

    def details(self) -> list[Part]:
        """Give the criterion."""
        return [_residual_sum(self.estimate)]


class PaperGLS(Estimated):
    """The paper's GLS, which weights each row by its duration, and reports a single σ̂."""

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return "GLS (paper)"

    @property
    def layout(self) -> Layout:
        """Any noise options of the model serve only for simulating."""
        return self.design.layout.with_plain_noise()

    @property
    def sigma_holds_sojourns(self) -> bool:
        """It does if they are hidden."""
        return self.design.rows.latent

    @cached_property
    def survey(self) -> Survey:
        """The checks weight the rows as the fit does."""
        return Survey(self.design, by_duration=True)

    def _for_simulation(self) -> Estimate:
        """The paper's σ̂ holds the sojourn randomness, which simulation would add again."""
        rows = self.design.rows
        return with_noise(rows, paper_solution(rows))

    def details(self) -> list[Part]:
        """Give the criterion, and say what the estimate holds and ignores."""
        lines: list[Part] = [_residual_sum(self.estimate)]
        if self.sigma_holds_sojourns:
            variance = self.estimates[self.layout.sigma].item() ** 2
            lines.append(
                f"The paper's sigma^2 = {number(variance)} holds the noise and the sojourn "
                "randomness."
            )
        if self.layout.varying:
            lines.append(
                "The paper's GLS uses the levels to predict, but its coefficients and its sigma "
                'ignore them. fit_gls("variance") does not.'
            )
        return lines


def _residual_sum(estimate: Estimate) -> str:
    return f"Weighted residual sum of squares {number(estimate.criterion)}."


class MaximumLikelihood(Estimated):
    """The best mode of a likelihood."""

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return self.named("MLE", self.estimate.variant)

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of parameters, less twice the log-likelihood."""
        return 2 * len(self.estimate.free) - 2 * self.estimate.criterion

    def details(self) -> list[Part]:
        """Give the criteria."""
        return [f"Log-likelihood {self.estimate.criterion:,.2f}; AIC {self.aic:,.2f}."]


def estimated(design: Design, estimate: Estimate, **more: Any) -> Estimated:
    """Make the kind that the estimate's `variant` names. `more` has further fields of `Fitted`."""
    if estimate.variant == "duration":
        return PaperGLS(design=design, estimate=estimate, **more)
    if estimate.variant == "variance":
        return WeightedGLS(design=design, estimate=estimate, **more)
    likelihood = choose_likelihood(estimate.variant, design.rows)
    return MaximumLikelihood(design=design, estimate=estimate, likelihood=likelihood, **more)
