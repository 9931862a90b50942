"""The posterior."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_count, resolve_seed
from mmlr_bayes._helpers.display import Part
from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask, Seed
from mmlr_bayes.chain.rate_law import Pairs, with_values
from mmlr_bayes.checks import noise_limit, sensitivity
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.replicates import Replicates, rank_responses, replicate
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, explain, warn
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.estimators.gls import paper_solution, paper_variance
from mmlr_bayes.prior import Prior
from mmlr_bayes.results import arviz, export, trees
from mmlr_bayes.results.dealing import deal
from mmlr_bayes.results.fit import Fit
from mmlr_bayes.results.prediction import summarise
from mmlr_bayes.results.row_draws import Extent, RowDraws, log_densities

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

# Checks that need a value for every row use about this many draws of a large fit.
_CHECK_DRAWS = 500
# With fewer draws, ArviZ has under 20 to fit the tail of the weights to.
_LEAST_FOR_LOO = 100


class BayesFit(Fit):
    """The result of `Model.fit`. See `Fit` for what it shares with other fits.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
    >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
    >>> post.beta.round()
    state      dry  wet
    term
    Intercept  1.0  6.0
    >>> post.idata["posterior"]["sojourn"].dims
    ('chain', 'draw', 'obs', 'state')
    """

    def __init__(self, case: Case, pairs: Pairs, by_row: RowDraws, seed: int) -> None:
        super().__init__(case, seed)
        assert case.likelihood
        assert case.priors
        assert case.draws
        self._likelihood = case.likelihood
        self._priors = case.priors
        self._draws = case.draws
        self._paired = pairs
        self._by_row = by_row
        self._levels = by_row.levels

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        name = "Laplace" if self._draws.approximate else "Bayes"
        route = [] if self._draws.info["marginalize"] else ["explicit"]
        return self._named(name, self._likelihood.name, *route)

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was used: the choice, after ``fit("auto")``."""
        return self._likelihood.name

    @property
    def _info(self) -> dict[str, Any]:
        return self._draws.info | {"likelihood": self._likelihood.name}

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit; one was drawn if none was given."""
        return self._seed

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter."""
        return dict(zip(self._layout.names, self._priors.each, strict=True))

    @property
    def pareto_k(self) -> float | None:
        """The k̂ of a Laplace fit's importance weights, good below 0.7; None after NUTS.

        It is NaN if it could not be measured. Where the weights are nearly equal a high value
        means nothing, and gives no warning.
        """
        return self._draws.info.get("pareto_k")

    @property
    def _fixed_rate_draws(self) -> Floats:
        return self._draws.theta

    @property
    def _paired_draws(self) -> Pairs:
        return self._paired

    def _sample(self, count: int, rng: np.random.Generator) -> Pairs:
        flat = self._paired.flat
        return flat.take(rng.permutation(len(flat.theta))[:count])

    @property
    def _unpaired(self) -> bool:
        return self._paired.rates is None and self._design.rows.rate_law is not None

    @property
    def _central(self) -> Pairs:
        return self._paired.flat

    @property
    def _fixed_rate_pairs(self) -> Pairs:
        return Pairs(self._draws.theta, levels=self._draws.levels)

    @property
    def _estimates(self) -> Floats:
        return np.asarray(self._paired.flat.theta.mean(axis=0))

    @property
    def _fixed_rate_estimates(self) -> Floats:
        return np.asarray(trees.flat(self._fixed_rate_draws).mean(axis=0))

    def _summary(self, levels: tuple[float, float]) -> pd.DataFrame:
        table = summarise(self._paired.flat.theta, levels, self._layout.names)
        if self._noise_is_a_limit:
            sigma = self._layout.sigma
            table.loc[table.index[sigma], "lower"] = self._priors.bounds[0, sigma]
        return table.assign(ess=self._draws.ess, r_hat=self._draws.r_hat)

    @property
    def _noise_is_a_limit(self) -> bool:
        return noise_limit.found_in(self._findings)

    def _split(self, prob: float) -> pd.DataFrame:
        table = super()._split(prob)
        if self._noise_is_a_limit and self._layout.family.linear:
            table.loc["noise", "lower"] = self._priors.bounds[0, self._layout.sigma].min() ** 2
        return table

    def _cov(self) -> Floats:
        return np.atleast_2d(np.cov(self._paired.flat.theta.T))

    def _derive(self, quantities: Derived, levels: tuple[float, float]) -> pd.DataFrame:
        pairs = self._paired.flat
        values = quantities.at(pairs._replace(theta=self._design.rows.for_average(pairs.theta)))
        return summarise(values, levels, [""] * values.shape[1])

    def _mean(self, rows: Rows) -> Floats:
        _, rates, law, _ = pairs = self._paired.flat
        if law and rates is not None:  # The mean coefficients go with the mean rates.
            rows = replace(rows, spans=with_values(rows.spans, law.cells, rates.mean(axis=0)))
        if self._layout.family.linear:
            return super()._mean(rows)
        parts = (self._levels.joined(rows.take(at), pairs, None) for at in blocks(len(rows), 200))
        return np.hstack([np.empty(0), *(own.mean(p.theta).mean(axis=0) for own, p in parts)])

    @cached_property
    def idata(self) -> xr.DataTree:
        """All the draws, as a DataTree for `arviz_stats`. For plain ArviZ, use `to_arviz`.

        ``posterior`` holds ``beta``, ``sigma`` and ``sojourn``, and ``rates`` if they were
        estimated. Beside it are ``log_likelihood``, ``posterior_predictive``, ``log_prior``,
        ``sample_stats`` and the data. Where draws for every row would pass the fit's budget,
        thinned sojourns are in a group ``sojourns`` instead, and `to_datatree` makes the rest.

        ``sample_stats`` has only what the sampler measured, so only NUTS gives ``energy``. A robust
        fit has ``row_log_density`` in place of ``log_likelihood``, which ArviZ would misread; use
        its own `loo` and `prior_sensitivity`. Use the latter with estimated rates too: the
        log-densities here are those at the rates' estimate, and ArviZ would understate it.

        Each kind of draw for the rows is made when its values are first read, and is the same
        whenever that is. Reading the parameters costs nothing.
        """
        by_row = self._by_row
        complete, chains, stride = self._by_row.extent
        try:
            by_row.require_paths()
        except InputError as error:  # The posterior is finished, and worth more than these.
            warn(f"The fit has no sojourn draws. {explain(error)}")
            complete = False
            chains = 0
        tree = self._tree(slice(None), by_row if complete else None)
        if chains and not complete:
            arrays = {"sojourn": by_row.deferred("sojourn")}
            tree["sojourns"] = trees.dataset(arrays, self._design.coords, stride)
        return tree

    def to_datatree(
        self, draws: int | None = None, *, rows: Sequence[Hashable] | None = None, seed: Seed = None
    ) -> xr.DataTree:
        """Make a tree with every group of `idata`, and ``prior`` and ``prior_predictive`` too.

        This is the way to more sojourn draws, and to ArviZ's checks, when the data are large.

        Parameters
        ----------
        draws : int, optional
            About how many draws to keep over all chains. By default, all that `idata` has for
            every row, or else 500; with `rows`, all.
        rows : sequence of row labels, optional
            The rows to draw for; by default all.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataTree

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> tree = post.to_datatree(draws=100, rows=[0, 1])
        >>> tree["posterior"]["sojourn"].shape
        (1, 100, 2, 2)
        """
        positions = self._positions(rows)
        rng = self._rng(seed)
        part = self._design.rows.take(positions)
        by_row = self._by_row
        stride = self._check_stride if rows is None else 1
        if draws is not None:
            check_count("draws", draws)
            stride = self._stride_for(draws)
        if not by_row.extent.complete or stride > 1 or rows is not None or seed is not None:
            extent = Extent(True, len(self._fixed_rate_draws), stride)
            by_row = RowDraws(
                self._likelihood.on(part), self._fixed_rate_draws, self._paired, resolve_seed(rng),
                extent, progressbar=by_row.progressbar, levels=self._levels,
            )  # fmt: skip
        tree = self._tree(positions, by_row).load()
        coords = self._design.coords | {"obs": self._design.obs[positions]}
        count = min(self._fixed_rate_draws[:, ::stride, 0].size, 1000)
        prior = self._priors.quantile(rng.random((1, count, self._layout.size)))
        tree["prior"] = trees.dataset(trees.parameter_arrays(self._layout, prior), coords)
        y = export.prior_responses(part, prior, rng)
        tree["prior_predictive"] = trees.dataset({"y": y}, coords)
        return tree

    def _tree(self, positions: Any, by_row: RowDraws | None) -> xr.DataTree:
        coords = self._design.coords | {"obs": self._design.obs[positions]}
        stride = by_row.extent.stride if by_row else 1
        theta = self._fixed_rate_draws[:, ::stride]
        layout = self._layout
        pairs = by_row.pairs if by_row else self._paired
        pairs, levels = export.with_levels(self._design, self._levels, pairs, self._rng(stream=7))
        groups: dict[str, dict[str, Any]] = {
            "posterior": trees.paired_arrays(layout, pairs),
            "log_prior": self._log_prior(theta),
            "sample_stats": self._draws.statistics(stride),
        }
        if by_row:
            rows = self._design.rows
            groups["posterior"] = trees.with_sojourns(
                groups["posterior"], by_row.deferred("sojourn"), rows
            )
            # ArviZ takes a posterior for the product of the densities in its `log_likelihood`.
            name = "log_likelihood" if self._likelihood.by_row else "row_log_density"
            groups[name] = {"y": by_row.deferred("log_likelihood")}
            groups["posterior_predictive"] = {"y": by_row.deferred("predictive")}
        datasets = {name: trees.dataset(arrays, coords, stride) for name, arrays in groups.items()}
        e_bfmi = self._draws.e_bfmi
        if e_bfmi is not None:
            datasets["sample_stats"].attrs["e_bfmi"] = e_bfmi.tolist()
        datasets |= levels | trees.data_groups(self._design.rows.take(positions), coords)
        return trees.make_tree(datasets, self._attrs)

    def _log_prior(self, theta: Floats) -> dict[str, Any]:
        # A shared coefficient fills a cell for each state, but counts once.
        repeats = np.bincount(self._layout.cells.ravel(), minlength=theta.shape[2]).clip(1)
        return trees.parameter_arrays(self._layout, self._priors.logpdf(theta) / repeats)

    @property
    def _attrs(self) -> dict[str, Any]:
        info = {k: int(v) if isinstance(v, bool) else v for k, v in self._info.items()}
        return {"estimator": self.label, "sampler": info.get("method", "nuts"), **info}

    @property
    def _own_shape(self) -> export.Shape:
        chains, draws = self._fixed_rate_draws.shape[:2]
        return export.SHAPE if self._draws.approximate else (chains, draws)

    def _places(self, shape: export.Shape) -> Ints:
        theta = trees.flat(self._fixed_rate_draws)
        wanted = shape[0] * shape[1]
        places = np.arange(wanted) * len(theta) // wanted
        if self._draws.approximate:
            copy_of = np.append(0, np.diff(theta[places], axis=0).any(axis=1).cumsum())
            pairs = self._paired.flat.take(places)
            values = pairs.theta if pairs.rates is None else np.hstack([pairs.theta, pairs.rates])
            places = places[deal(values, copy_of, shape[0])]
        return places.reshape(shape)

    def _chains_of_draws(self, places: Ints, rng: np.random.Generator) -> tuple[Pairs, Pairs]:
        pairs = self._paired.flat.take(places)
        return pairs, pairs

    def _predictions_in_hand(self) -> Floats | None:
        by_row = self._by_row  # The checks need these too, so they are drawn only once.
        alike = by_row.extent.complete and not (self._draws.approximate or self._levels.count)
        return by_row["predictive"] if alike else None

    def _own_groups(
        self, places: Ints, stride: int, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        coords = self._design.coords
        rows = self._design.rows
        stats = {name: values.ravel()[places] for name, values in self._draws.statistics(1).items()}
        groups = export.prior_groups(self._priors, rows, coords, export.PRIOR_DRAWS, rng)
        groups["sample_stats"] = trees.dataset(stats, coords)
        e_bfmi = self._draws.e_bfmi
        if e_bfmi is not None and len(e_bfmi) == len(places):
            groups["sample_stats"].attrs["e_bfmi"] = e_bfmi.tolist()
        theta = trees.flat(self._fixed_rate_draws)
        kept = places[:, ::stride]
        if not self._likelihood.by_row or (stride > 1 and kept.size < _LEAST_FOR_LOO):
            return groups
        if self._by_row.extent.complete:
            values = trees.flat(self._by_row["log_likelihood"])[kept]
        else:
            distinct, copies = np.unique(kept, return_inverse=True)
            with showing_progress(self._by_row.progressbar):
                some = self._fixed_rate_pairs.flat.take(distinct)
                values = log_densities(self._likelihood, self._levels, some, rng)
            values = values[copies.reshape(kept.shape)]
        groups["log_likelihood"] = trees.dataset({"y": values}, coords, stride)
        # Power-scaling weights each reported draw by these, so they must be that draw's own.
        if self._paired.rates is None and stride == 1:
            groups["log_prior"] = trees.dataset(self._log_prior(theta[places]), coords)
        return groups

    def _stride_for(self, draws: int) -> int:
        return max(self._fixed_rate_draws[..., 0].size // draws, 1)

    @property
    def _check_stride(self) -> int:
        return 1 if self._by_row.extent.complete else self._stride_for(_CHECK_DRAWS)

    def _log_likelihood(self, positions: Any = slice(None)) -> Floats:
        """Pointwise values at every `_check_stride`-th draw."""
        if self._by_row.extent.complete:
            return self._by_row["log_likelihood"][..., positions]
        likelihood = self._likelihood.on(self._design.rows.take(positions))
        pairs = self._fixed_rate_pairs.take(np.s_[:, :: self._check_stride])
        with showing_progress(self._by_row.progressbar):
            return log_densities(likelihood, self._levels, pairs, self._rng())

    def loo(self) -> Any:
        """Estimate the leave-one-out predictive density, with the sojourns integrated out.

        A robust fit leaves out each row's whole group. It needs no importance weights for that, so
        its ``pareto_k`` is NaN. The others leave out single rows, and warn if there are groups.
        With levels, a robust fit scores each row as a new unit's, and an exact one by the level
        that its unit's other rows give.

        Returns
        -------
        arviz_stats.ELPDData
            ``az.compare`` takes a dict of these, whichever ArviZ is installed.

        Examples
        --------
        The effective number of parameters is near the three that the model has.

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> scores = post.loo()
        >>> total, error = scores.elpd, scores.se
        >>> scores.elpd_i.shape  # The share of each row.
        (200,)
        """
        coords = self._design.coords
        theta = self._fixed_rate_draws[:, :: self._check_stride]
        groups = {
            "posterior": trees.dataset(trees.parameter_arrays(self._layout, theta), coords),
            "log_likelihood": trees.dataset({"y": self._log_likelihood()}, coords),
        }
        tree = trees.make_tree(groups, {})
        rows = self._design.rows
        left_out = self._likelihood.left_out(trees.flat(theta))
        if left_out is not None:
            return arviz.loo_from(tree, left_out.reshape(*theta.shape[:2], -1), rows.group)
        if rows.level is not None:
            warn(
                f"LOO for {self.label} scores each row with a level from its unit's other rows. "
                "That says nothing of new units, and cannot be held against a robust fit's LOO. "
                "To compare those, use validate()."
            )
        elif rows.group is not None:
            warn(
                f"LOO for {self.label} leaves out single rows, not groups, so it flatters the fit "
                "and its standard error is too small."
            )
        return arviz.loo(tree, self.label)

    @property
    def _scored_by_mass(self) -> Mask:
        """The rows whose LOO score is a probability, which y's unit does not change."""
        has_mass = self._layout.family.has_mass(self._design.rows.y)
        return np.zeros_like(has_mass) if self._likelihood.scores_as_normal else has_mass

    def prior_sensitivity(self) -> pd.DataFrame:
        """Measure how each parameter moves when the prior or the likelihood is power-scaled.

        Returns
        -------
        DataFrame
            ``prior``, ``likelihood`` and a ``diagnosis``. Values above 0.05 mean sensitive.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.prior_sensitivity()["diagnosis"].to_dict()
        {'beta[Intercept, dry]': 'ok', 'beta[Intercept, wet]': 'ok', 'sigma': 'ok'}
        """
        theta = self._fixed_rate_draws
        limit = sensitivity.LIMIT
        prior = sensitivity.power_sensitivity(theta, self._priors.logpdf(theta).sum(axis=2))
        if self._likelihood.by_row:
            theta = theta[:, :: self._check_stride]
            totals = self._log_likelihood().sum(axis=2)
        else:
            totals = self._likelihood.totals(trees.flat(theta))
        likelihood = sensitivity.power_sensitivity(theta, totals)
        cases = {
            "ok": prior <= limit,
            "prior and data both matter": (prior > limit) & (likelihood > limit),
            "the prior dominates": (prior > limit) & (likelihood <= limit),
        }
        columns = {
            "prior": prior,
            "likelihood": likelihood,
            "diagnosis": np.select(list(cases.values()), list(cases), "could not be measured"),
        }
        return pd.DataFrame(columns, pd.Index(self._layout.names, name="parameter"))

    @cached_property
    def _replicates(self) -> Replicates:
        if self._levels.count:
            return super()._replicates
        rows = self._case.survey.checked_rows
        checked = self._case.survey.checked
        if self._by_row.extent.complete:
            draws = self._by_row["predictive"][..., checked]
        else:
            draws = replicate(rows, self._fixed_rate_draws[:, :: self._check_stride], self._rng())
        if not self._likelihood.by_row:
            return rank_responses(rows, trees.flat(draws), None)
        return rank_responses(rows, trees.flat(draws), trees.flat(self._log_likelihood(checked)))

    def plot_sigma(self) -> Figure:
        """Plot the posterior of σ against the paper's σ̂, and the variance split.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_sigma().savefig("sigma.png")
        """
        from mmlr_bayes.plots.posterior import plot_sigma

        try:
            paper = paper_variance(paper_solution(self._design.as_linear().rows))
        except InputError:  # GLS needs more rows than a posterior does.
            paper = None
        draws = self._paired.flat.theta
        split = self._split(0.95)
        return plot_sigma(self._layout, draws, split, paper, self._noise_is_a_limit)

    def plot_sojourns(self, row: Hashable) -> Figure:
        """Plot one row's time in each state, before and after seeing its response.

        Parameters
        ----------
        row : int or str
            From the data's index if that is unique integers or text, and a position otherwise.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_sojourns(0).savefig("sojourns.png")
        """
        from mmlr_bayes.plots.posterior import plot_sojourns

        rows = self._design.rows.take(self._positions([row]))
        rng = self._rng()
        rows, pairs = self._levels.joined(rows, self._fixed_rate_pairs.flat, rng)
        return plot_sojourns(rows, pairs.theta, rng, str(row))

    def plot_trace(self) -> Figure:
        """Plot each parameter's trace, with divergences marked, beside its chains' ranks.

        A Laplace fit has no chain to trace, so it shows each parameter's density instead.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_trace().savefig("trace.png")
        """
        from mmlr_bayes.plots.traces import plot_densities, plot_traces

        if self._draws.approximate:
            return plot_densities(self._layout.names, self._paired.theta)
        return plot_traces(self._layout.names, self._fixed_rate_draws, self._draws.diverging)

    def _details(self) -> list[Part]:
        return [finding.headline for finding in self._findings if finding.status != "warning"]

    def _stored(self, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        priors = [(prior.family, prior.parameters) for prior in self._priors.each]
        settings = {"info": self._info, "priors": priors, "extent": self._by_row.extent._asdict()}
        stats = {f"stat_{name}": values for name, values in self._draws.stats.items()}
        by_row = self._by_row
        arrays = {kind: by_row[kind] for kind in (by_row.kinds if full else by_row.given)}
        arrays |= {} if self._draws.levels is None else {"level_draws": self._draws.levels}
        if self._paired.rates is not None:
            arrays |= {"paired_theta": self._paired.theta, "paired_rates": self._paired.rates}
        return {"kind": "BayesFit", **settings}, {
            "theta": self._fixed_rate_draws,
            **stats,
            **arrays,
        }
