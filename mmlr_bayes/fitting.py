"""Take a validated design through its checks and an estimator, to a fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from mmlr_bayes._helpers.arguments import check_choice, check_draws, resolve_seed
from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.bayes.pairing import pair_with_rates
from mmlr_bayes.bayes.priors.joint import Priors, resolve_priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.laplace import sample_laplace
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.bayes.samplers.target import Target
from mmlr_bayes.checks import auto
from mmlr_bayes.checks.case import Case, Stage
from mmlr_bayes.checks.registry import announce, run_checks
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.errors import InputError, explain
from mmlr_bayes.estimators.choice import AUTO, choose_likelihood
from mmlr_bayes.estimators.gls import WEIGHTS
from mmlr_bayes.estimators.held_mean import with_estimated_power
from mmlr_bayes.estimators.linear import CollinearError
from mmlr_bayes.estimators.mle import Search, estimate_at, search_modes
from mmlr_bayes.estimators.search import BestMode
from mmlr_bayes.findings import Finding
from mmlr_bayes.formulas.grammar import level_term
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.options import Regression
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.estimated import MaximumLikelihood, estimated
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.holding_out import Refittable
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.row_draws import extent_within

if TYPE_CHECKING:
    import pymc as pm

_F = TypeVar("_F", bound=Fitted)

# Roughly the gradients that a default run takes.
_GRADIENTS = {"nuts": 20_000, "laplace": 3000}


class Fitter:
    """Fits one design in any way. It keeps what the fits share: the priors, and each search."""

    def __init__(self, design: Design, regression: Regression, *, checked: bool = True) -> None:
        self.prepared = design
        self._checked = checked
        self._lacks_power = bool(design.layout.family.power) and regression.power is None
        self._searches: dict[str, Search] = {}
        if regression.priors is not None:  # Bad priors fail now; the defaults wait until needed.
            self.priors = resolve_priors(self.design.rows, regression.priors)

    def _before_fit(self, case: Case) -> Case:
        return run_checks(case, Stage.BEFORE_FIT) if self._checked else case

    def _with_fit(self, fitted: _F, before: Case, best_mode: BestMode | None = None) -> _F:
        """Run the checks that follow a fit, with all that those before it have found."""
        if not self._checked:
            return fitted
        case = replace(
            fitted.case(), survey=before.survey, search=before.search, best_mode=best_mode
        )
        return replace(fitted, findings=run_checks(case, Stage.WITH_FIT).findings)

    @cached_property
    def design(self) -> Design:
        """The design with its family's power, which takes a while and which GLS does not need."""
        design = self.prepared
        rows = with_estimated_power(design.rows) if self._lacks_power else None
        return design if rows is None else replace(design, rows=rows)

    @cached_property
    def priors(self) -> Priors:
        """The priors, which are the defaults unless some were given."""
        return resolve_priors(self.design.rows, None)

    def gls(self, weights: str, origin: Refittable | None = None) -> GLSFit:
        """Fit the linear model."""
        check_choice("weights", weights, list(WEIGHTS))
        survey = Survey(self.prepared.as_linear(), weights == "duration")
        case = self._before_fit(Case(survey=survey))
        try:
            estimate = WEIGHTS[weights](case.rows)
        except CollinearError as error:
            raise InputError(self.prepared.rare_category(error.tied) or explain(error)) from None
        fitted = estimated(case.design, estimate, findings=case.findings, origin=origin)
        return GLSFit(self._with_fit(fitted, case))

    def mle(self, likelihood: str, progressbar: bool, origin: Refittable | None = None) -> MLEFit:
        """Maximise a likelihood."""
        self._refuse_levels("⟦fit_mle()⟧")
        chosen = self.choose(likelihood, marginalize=True)
        if not chosen.by_row:
            raise InputError(
                f"⟦likelihood={likelihood!r}⟧ makes a posterior, so it needs ⟦fit()⟧. Its "
                "frequentist twin is ⟦fit_gls()⟧ with ⟦weights='variance'⟧."
            )
        case = self._before_fit(self.case(chosen, bayesian=False))
        with showing_progress(progressbar):
            search = self.search(chosen)
        fitted = MaximumLikelihood(
            design=self.design,
            likelihood=chosen,
            estimate=estimate_at(search),
            findings=case.findings,
            origin=origin,
        )
        return MLEFit(self._with_fit(fitted, case, search.best_mode))

    def build(self, likelihood: str, marginalize: bool) -> pm.Model:
        """Make the PyMC model."""
        chosen, _ = self.decide(likelihood, marginalize, _GRADIENTS["nuts"])
        from mmlr_bayes.bayes.graph import marginal_graph
        from mmlr_bayes.bayes.latent import latent_graph

        if self.design.rows.latent and not marginalize:
            return latent_graph(self.design, self.priors).model
        return marginal_graph(self.design, self.priors, chosen).model

    def posterior(
        self, likelihood: str, settings: Settings, seed: Seed, origin: Refittable | None = None
    ) -> BayesFit:
        """Sample the posterior."""
        seed = resolve_seed(seed)
        rng = np.random.default_rng(seed)
        progressbar = settings.progressbar
        gradients = _GRADIENTS[settings.method]
        with showing_progress(progressbar):
            chosen, reasons = self.decide(likelihood, settings.marginalize, gradients)
            if chosen.by_row and settings.method == "laplace":
                self._refuse_levels("⟦method='laplace'⟧ with the exact likelihood")
            case = self._before_fit(self.case(chosen, bayesian=True))
            announce(reasons)
            check_draws(settings.draws * (settings.chains if settings.method == "nuts" else 1))
            sample = self._sample(chosen, settings, rng)

        has_sojourns = sample.sojourns is not None
        extent = extent_within(chosen, sample.theta, settings.max_memory, has_sojourns)
        given = {}
        if sample.sojourns is not None and extent.complete:
            given["sojourn"] = sample.sojourns
        draws = Draws.of(self.design.layout, sample.theta, sample.levels)
        fitted = Posterior(
            design=self.design,
            likelihood=chosen,
            findings=(*case.findings, *reasons),
            origin=origin,
            seed=seed,
            priors=self.priors,
            sample=replace(sample, sojourns=None),
            paired=pair_with_rates(chosen, self.priors, draws, rng),
            extent=extent,
            given=given,
            progressbar=progressbar,
        )
        return BayesFit(self._with_fit(fitted, case, sample.best_mode))

    def decide(
        self, name: str, marginalize: bool, gradients: int
    ) -> tuple[Likelihood, list[Finding]]:
        """Choose a posterior's likelihood, with the reason if it was left to us."""
        if name != AUTO:
            return self.choose(name, marginalize), []
        if not marginalize:
            raise InputError(
                "⟦likelihood='auto'⟧ may leave no latent sojourns. Use marginalize=True."
            )
        chosen, reason = auto.choose(self.case(Exact(self.design.rows), bayesian=True), gradients)
        chosen.require_density()
        return chosen, [reason]

    def choose(self, name: str, marginalize: bool) -> Likelihood:
        """Make the likelihood, and check the route before any compiling."""
        likelihood = choose_likelihood(name, self.design.rows)
        family = self.design.layout.family
        if not marginalize:
            self._refuse_levels("marginalize=False")
        if marginalize or likelihood.unbuilt:
            likelihood.require_density()
        elif not family.normal:
            raise InputError(
                f"marginalize=False is not built for ⟦family={family.name!r}⟧. Use "
                "marginalize=True, which gives the sojourns too."
            )
        elif likelihood.rows.may_lack_noise:
            raise InputError(
                "With ⟦noise_by_state=True⟧, a row that stays in an inactive state has no noise, "
                "and so no exact density. Use ⟦likelihood='robust'⟧ or 'moments', with "
                "marginalize=True."
            )
        elif not likelihood.trusts_shape:
            raise InputError(f"⟦likelihood={name!r}⟧ has no latent sojourns. Use marginalize=True.")
        return likelihood

    def _refuse_levels(self, option: str) -> None:
        varying = self.prepared.layout.varying
        if varying:
            raise InputError(
                f"{option} is not built for a formula with {level_term(varying)}. Use "
                "⟦fit('robust')⟧, the exact posterior of ⟦fit()⟧, or ⟦fit_gls()⟧ with "
                "⟦weights='variance'⟧."
            )

    def case(self, likelihood: Likelihood, *, bayesian: bool) -> Case:
        """Present a fit by this likelihood to the checks, before it is made."""
        searchable = likelihood.by_row and likelihood.rows.level is None and not likelihood.obstacle
        search = partial(self.search, likelihood) if searchable else None
        return Case(
            survey=Survey(self.design), likelihood=likelihood, bayesian=bayesian, search=search
        )

    def search(self, likelihood: Likelihood) -> Search:
        """Find a likelihood's modes, once."""
        if likelihood.name not in self._searches:
            self._searches[likelihood.name] = search_modes(likelihood)
        return self._searches[likelihood.name]

    def _sample(
        self, likelihood: Likelihood, settings: Settings, rng: np.random.Generator
    ) -> Sample:
        search = partial(self.search, likelihood)
        target = Target(
            design=self.design, likelihood=likelihood, space=Space(self.priors), search=search
        )
        if settings.method == "laplace":
            return sample_laplace(target, settings.draws, rng)
        from mmlr_bayes.bayes.samplers.route import sample_chains

        return sample_chains(target, settings, rng)
