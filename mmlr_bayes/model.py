"""The model: a formula, a table and an environment, and the ways to fit them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._display import Displayed, Part
from mmlr_bayes._options import check_choice, resolve_seed
from mmlr_bayes._types import Floats, Seed, State
from mmlr_bayes.bayes.draws import Draws, sampler_findings
from mmlr_bayes.bayes.laplace import sample_laplace
from mmlr_bayes.bayes.prior import Prior
from mmlr_bayes.bayes.priors import Priors, resolve_priors
from mmlr_bayes.bayes.settings import Settings
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.chain.scale import out_of_scale
from mmlr_bayes.data.design import Columns
from mmlr_bayes.data.prepare import prepare
from mmlr_bayes.errors import InputError, MMLRWarning, explain, warn
from mmlr_bayes.estimators.agreement import Agreement, check_agreement
from mmlr_bayes.estimators.gls import fit_by_duration, fit_by_variance
from mmlr_bayes.estimators.linear import CollinearError
from mmlr_bayes.estimators.mle import maximise
from mmlr_bayes.estimators.rates import estimate_rates
from mmlr_bayes.estimators.rates_fit import RatesFit
from mmlr_bayes.findings import Finding, attempt
from mmlr_bayes.likelihood.objective import LIKELIHOODS, Likelihood
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.row_draws import MEMORY_MB, RowDraws, draw_within_budget

if TYPE_CHECKING:
    import pymc as pm


class Model(Displayed):
    """A Markov-modulated linear regression: ``y = Σ_j (x β_j) T_j + σ √t z``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + C(site)"``, in formulaic's syntax. The terms describe the rate of
        accumulation, not the total.
    data : pandas or polars DataFrame
    environment : Environment or the result of `estimate_rates`, optional
        If None, the rates are estimated from these rows. Estimated rates are treated as known.
    duration, start, end : column names
        `start` or `end` is None if it was never recorded. Either may be missing on some rows;
        a missing start takes the stationary law.
    sojourns : dict, optional
        ``{state: column}``, if the time in each state was measured.
    shared : list of str, optional
        Terms whose coefficient is the same in every state.
    noise : str, optional
        A formula for log σ, such as ``"~ x1"``. Its regressors are centred.
    noise_by_state : bool
        Give each state its own σ.
    priors : dict of Prior, optional
        Keys are ``"beta"``, ``"beta[x1]"`` (a term), ``"beta[:, wet]"`` (a state), ``"sigma"``,
        ``"noise"``, or any row name of a summary. The most specific key wins.
    dropna : bool
        Leave out rows that lack the response, a regressor or the duration, and count them.
    time_unit : str, optional
        The unit of the rates, such as ``"hours"``, when durations are timedeltas.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        environment: Environment | RatesFit | None = None,
        *,
        duration: Hashable = "duration",
        start: Hashable | None = "start",
        end: Hashable | None = "end",
        sojourns: Mapping[State, Hashable] | None = None,
        shared: Iterable[str] | None = None,
        noise: str | None = None,
        noise_by_state: bool = False,
        priors: Mapping[str, Prior] | None = None,
        dropna: bool = False,
        time_unit: str | None = None,
    ) -> None:
        self._rates_fit = environment if isinstance(environment, RatesFit) else None

        def estimate(frame: pd.DataFrame) -> Environment:
            self._rates_fit = estimate_rates(
                frame, duration=duration, start=start, end=end, time_unit=time_unit
            )
            return self._rates_fit.environment

        self._design = prepare(
            formula,
            data,
            environment.environment if isinstance(environment, RatesFit) else environment,
            Columns(duration, start, end, time_unit=time_unit),
            sojourns=sojourns,
            shared=shared,
            noise=noise,
            noise_by_state=noise_by_state,
            dropna=dropna,
            estimate=estimate,
        )
        if isinstance(environment, RatesFit):
            same = environment._is_from(self._design.rows.spans)
            self._design = replace(self._design, rates="estimated" if same else "external")
        if priors is not None:  # Bad priors fail now; the defaults wait until they are needed.
            self._priors = resolve_priors(self._design.rows, priors)

    @cached_property
    def _priors(self) -> Priors:
        return resolve_priors(self._design.rows, None)

    @property
    def environment(self) -> Environment:
        """The chain, given or estimated."""
        return self._design.env

    @property
    def rates_fit(self) -> RatesFit | None:
        """The estimate of the rates, if the model made one or was given one."""
        return self._rates_fit

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter."""
        return dict(zip(self._design.layout.names, self._priors.each, strict=True))

    @property
    def n_dropped(self) -> int:
        """The number of rows that ``dropna=True`` left out."""
        return self._design.dropped

    def fit_gls(self, weights: str = "duration") -> GLSFit:
        """Fit by generalised least squares on the expected sojourns.

        Parameters
        ----------
        weights : {"duration", "variance"}
            "duration" is the paper's estimator, with weights 1/t and a single σ̂. "variance"
            weights by 1/(σ²t + r'Cr), and iterates.

        Returns
        -------
        GLSFit
        """
        check_choice("weights", weights, ("duration", "variance"))
        doubts = self._doubts()
        try:
            estimate = (fit_by_duration if weights == "duration" else fit_by_variance)(
                self._design.rows
            )
        except CollinearError as error:
            raise InputError(self._design.rare_category(error.tied) or str(error)) from None
        _announce(estimate.findings)
        estimate = replace(estimate, findings=(*doubts, *estimate.findings))
        return GLSFit(self._design, estimate)

    def fit_mle(self, likelihood: str = "exact") -> MLEFit:
        """Fit by maximum likelihood, at the best interior mode.

        Parameters
        ----------
        likelihood : {"exact", "moments"}
            "exact" uses the whole law of the sojourns. "moments" is a Gaussian with the right
            mean and variance, and has robust standard errors.

        Returns
        -------
        MLEFit

        Warns
        -----
        MMLRWarning
            If σ collapses, modes compete, or an exact fit disagrees with GLS.
        """
        objective, doubts = Likelihood(self._design.rows, likelihood), self._doubts()
        if rare := self._design.rare_category(self._design.layout.names):
            warn(rare)
        estimate = maximise(objective)
        theta = self._design.layout.from_log_sigma(estimate.free)
        agreement, verdict = self._test_agreement(likelihood, theta)
        estimate = replace(estimate, findings=(*estimate.findings, *verdict))
        _announce(estimate.findings)
        estimate = replace(estimate, findings=(*doubts, *estimate.findings))
        return MLEFit(self._design, estimate, agreement)

    def build(self, likelihood: str = "exact", marginalize: bool = True) -> pm.Model:
        """Return the PyMC model, to inspect or extend.

        Parameters
        ----------
        likelihood, marginalize
            As in `fit`.

        Returns
        -------
        pymc.Model
            With ``beta``, ``sigma``, the observed ``y``, the data ``x``, ``duration`` and
            ``sojourn_mean``, and the free variable ``sojourn`` unless it is marginalized.
        """
        self._marginal_likelihood(likelihood, marginalize)
        from mmlr_bayes.bayes.graph import build_graph

        return build_graph(self._design, self._priors, likelihood, marginalize).model

    def fit(
        self,
        likelihood: str = "exact",
        marginalize: bool = True,
        *,
        method: str = "nuts",
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: Seed = None,
        sampler: str | None = None,
        target_accept: float | None = None,
        thin: int | None = None,
        progressbar: bool = True,
        max_memory: float = MEMORY_MB,
    ) -> BayesFit:
        """Sample the posterior of the coefficients, σ and the sojourns.

        Parameters
        ----------
        likelihood : {"exact", "moments"}
            As in `fit_mle`.
        marginalize : bool
            True integrates the sojourns out and draws them back afterwards. False samples them
            as a variable of the model, which is slower but allows ``noise_by_state``.
        method : {"nuts", "laplace"}
            "laplace" is for large data: one chain of `draws` from a normal approximation,
            corrected by Pareto-smoothed importance sampling.
        draws, chains : int
            The draws kept in each chain, and the chains.
        tune, target_accept, thin : optional
            With none of them given, a run that fails its diagnostics is repeated with more
            effort while that is affordable.
        seed : int or numpy.random.Generator, optional
        sampler : {"nutpie", "pymc"}, optional
            By default nutpie, except with ``marginalize=False``.
        progressbar : bool
        max_memory : float
            The budget, in MB, for draws that have a value for every row. Past it the sojourns
            are thinned; see `BayesFit.idata`.

        Returns
        -------
        BayesFit

        Warns
        -----
        MMLRWarning
            On divergences, high R-hat or low ESS, and if an exact fit disagrees with GLS.
        """
        settings = Settings(
            method, marginalize, sampler, draws, tune, chains, thin, target_accept, progressbar,
            max_memory,
        )  # fmt: skip
        seed = resolve_seed(seed)
        design, rng = self._design, np.random.default_rng(seed)
        objective, doubts = self._marginal_likelihood(likelihood, marginalize), self._doubts()
        if objective is None:
            check_path_length(design.rows.spans, 20 * chains * draws)
        sampled = self._sample(objective, settings, rng)
        findings = sampled.findings or sampler_findings(sampled, design.layout.names)
        agreement, verdict = self._test_agreement(likelihood, sampled.theta.mean(axis=(0, 1)))
        info = sampled.info | {"likelihood": likelihood}
        sampled = replace(sampled, info=info, findings=(*findings, *verdict))
        try:
            by_row = draw_within_budget(
                design.rows, likelihood, sampled.theta, sampled.sojourns, max_memory, rng
            )
        except MMLRWarning:
            raise
        except Exception as error:  # The posterior is finished, and worth more than these.
            by_row = RowDraws(1)
            warn(f"The fit has no sojourn draws. {explain(error)}")
        _announce(sampled.findings)
        sampled = replace(sampled, findings=(*doubts, *sampled.findings))
        return BayesFit(design, self._priors, sampled, by_row, seed, agreement)

    def _doubts(self) -> list[Finding]:
        """Warn of what is wrong before any fitting, so that nobody waits for it."""
        rows = self._design.rows
        if not rows.latent or self._design.rates == "estimated":
            return []
        if doubt := out_of_scale(rows.spans):
            warn(doubt)
        return [Finding("units", "warning", doubt)] if doubt else []

    def _marginal_likelihood(self, likelihood: str, marginalize: bool) -> Likelihood | None:
        """Check the route, before any compiling. None means the sojourns stay in the graph."""
        check_choice("likelihood", likelihood, LIKELIHOODS)
        if not marginalize and likelihood == "moments":
            raise InputError("likelihood='moments' has no latent sojourns. Use marginalize=True.")
        rows = self._design.rows
        return Likelihood(rows, likelihood) if marginalize or not rows.latent else None

    def _sample(
        self, likelihood: Likelihood | None, settings: Settings, rng: np.random.Generator
    ) -> Draws:
        if likelihood is None:
            from mmlr_bayes.bayes.explicit import sample_explicit

            return sample_explicit(self._design, self._priors, settings, rng)
        if settings.method == "laplace":
            return sample_laplace(likelihood, self._priors, settings.draws, rng)
        from mmlr_bayes.bayes.sampling import sample_marginal

        return sample_marginal(self._design, self._priors, likelihood, settings, rng)

    def _test_agreement(
        self, likelihood: str, theta: Floats
    ) -> tuple[Agreement | None, list[Finding]]:
        if likelihood != "exact" or not self._design.rows.latent:
            return None, []
        tests: list[Agreement] = []

        def run() -> list[Finding]:
            found = check_agreement(self._design.rows, theta)
            tests.extend(found[:1] if found else ())
            return list(found[1:]) if found else []

        if findings := attempt("agreement", run):
            return next(iter(tests), None), findings
        message = (
            "The exact fit was not tested against GLS: that needs ten rows a coefficient, a GLS "
            "fit, and an interior mode of the exact density."
        )
        return None, [Finding("agreement", "note", message)]

    def _parts(self) -> tuple[str, list[Part]]:
        design = self._design
        priors = pd.DataFrame({"prior": {name: repr(p) for name, p in self.priors.items()}})
        rates = [] if design.rates == "none" else ["Rates:", design.env.rates]
        return f"Model: {design.response.formula}", [design.describe(), *rates, priors]


def _announce(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.status == "warning":
            warn(str(finding), final=True)
