"""The robust likelihood: the density of statistics that need only the mean to be right."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import data_scales
from mmlr_bayes.errors import InputError, explain
from mmlr_bayes.estimators.equations import Equations
from mmlr_bayes.estimators.gls import Reweighted, reweight, shift_in_beta, solution
from mmlr_bayes.estimators.grouping import add_by_group, group_sums
from mmlr_bayes.estimators.held_mean import HeldMean
from mmlr_bayes.estimators.level_draws import stratified_normals
from mmlr_bayes.estimators.levels import Levels, Scatter
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.estimators.paper import paper_solution, require_rows
from mmlr_bayes.estimators.rate_error import given_rates, with_rate_error
from mmlr_bayes.estimators.search import Whitening, rough_whitening
from mmlr_bayes.estimators.statistic import Statistic, covariance_root
from mmlr_bayes.families.gaussian import normal_logpdf
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.moments import response_variance, variance_terms
from mmlr_bayes.likelihood.plan import Density
from mmlr_bayes.likelihood.protocol import Likelihood, Obstacle

# Few groups leave directions with next to no variance. Each keeps this share of the rows' own.
_LEAST_SHARE = 0.1
# Rows are scored by the exact density while it takes less than this for each.
_SECONDS_A_ROW = 5e-5
# With a larger error in log σ, the likelihood is too far from normal, and the balance is used.
_VAGUE = 0.25


class Robust(Likelihood):
    """β from the variance-weighted estimating equations, and the noise from the unweighted balance.

    The two are kept apart, so that a wrong variance cannot move β. With levels, the noise is what
    they leave, and their spread comes from the scatter of the units.
    """

    name = "robust"
    by_row = False

    @property
    def obstacle(self) -> Obstacle | None:
        """It rests on GLS."""
        try:
            require_rows(self.rows, self.rows.layout.size, "The robust likelihood")
            _ = self._paper
        except InputError as error:
            return Obstacle(explain(error))
        return None

    @property
    def rough(self) -> bool:
        """Under a log link, the slopes of a drift near zero make a funnel with steep walls."""
        return self.rows.layout.link.is_log

    @property
    def seconds(self) -> float:
        """Only a noise formula makes it look at every row."""
        return 1e-4 + 2e-8 * self.rows.z.size

    @property
    def dof(self) -> float:
        """Satterthwaite's, in the direction that has the fewest."""
        return float(self.statistics[0].dof.min())

    @property
    def converged(self) -> bool:
        """Whether the variance weights have."""
        return self.weighted.converged

    @cached_property
    def _paper(self) -> LinearFit:
        return paper_solution(self.rows)

    @cached_property
    def weighted(self) -> Reweighted:
        """The variance-weighted fit."""
        return reweight(self.rows)

    @cached_property
    def scatter(self) -> Scatter | None:
        """The statistic for the levels' spread."""
        return self.weighted.scatter

    @cached_property
    def _given(self) -> Rows:
        return self.weighted.given(self.rows)

    @cached_property
    def equations(self) -> Equations | None:
        """The distribution that takes the first statistic's place under a log link."""
        if not self.rows.layout.link.is_log:
            return None
        return Equations.of(self.rows, self.weighted.linear, self.statistics[0])

    @cached_property
    def instruments(self) -> Floats:
        """The weights of the averages of the rows' noise: one for each σ, and for each slope."""
        rows = self.rows
        shares = rows.noise_time[:, : rows.layout.sigma_count] / rows.duration[:, None]
        weights = np.column_stack([shares, rows.z]) / len(rows)
        levels = self.weighted.levels
        if isinstance(levels, Levels) and rows.layout.link.is_log:
            # Or the largest units would have all the say. A row must not set its own weight.
            others = rows.at_levels(levels.expected(levels.evidence_of_others()))
            plain = response_variance(rows, levels.theta)
            given = response_variance(others, levels.theta)
            weights *= (plain / given)[:, None]
        return weights

    @cached_property
    def _exposure(self) -> Floats:
        """Each σ²'s factor in a row's noise over a unit of time."""
        beta = self.weighted.linear.coefficients
        return variance_terms(self._given, beta)[2] / self.rows.duration[:, None]

    @property
    def statistics(self) -> tuple[Statistic, Statistic]:
        """The estimate of β, and the averages of what the squared residuals leave for the noise.

        Under a log link the estimate is that of the linearised mean; see `equations`. Its
        error is that given the rates, whereas the noise's includes theirs.
        """
        return self._analysis[:2]

    @cached_property
    def _analysis(self) -> tuple[Statistic, Statistic, Floats | None]:
        """Those two, and the first one's derivative in any estimated rates.

        The second is Σ_i w_i (r_i² / (1 - h_i) - the variance that no σ scales) / t_i, for the
        residuals r, their leverages h and the `instruments` w. Both get their covariances from a
        sandwich.
        """
        rows = self.rows
        linear = self.weighted.linear
        weights = self.instruments
        beta = linear.coefficients
        p = len(beta)
        plain = linear if rows.layout.link.is_log else self._paper
        squares = (plain.residual * plain.sd) ** 2 / np.maximum(1 - plain.leverage, 0.05)
        if self.scatter:
            squares = (rows.y - self._given.mean(beta)) ** 2
            squares /= np.maximum(1 - self.weighted.leverage, 0.05)
        excess = (squares - np.add(*variance_terms(self._given, beta)[:2])) / rows.duration
        parts = weights * excess[:, None]
        # Each row's part is measured from a fit of the noise to the weights.
        shaped = weights * self._exposure.sum(axis=1, keepdims=True)
        fitted = np.linalg.lstsq(weights.T @ shaped, excess @ weights, rcond=None)[0]
        centred = parts - weights * (shaped @ fitted)[:, None]

        def implied(other: Rows, step: Floats | float) -> Floats:
            theta = rows.layout.constrain(np.append(beta + step, self.weighted.noise))
            return response_variance(self.weighted.given(other), theta) / rows.duration @ weights

        along = linear.root.T
        rises = derivatives(partial(implied, rows), np.zeros(p), 1e-3, along=along, central=True)
        in_beta = -np.linalg.solve(along, rises)

        def joined(influence: Floats, group: Ints | None) -> Floats:
            return np.column_stack([influence, add_by_group(influence @ in_beta, centred, group)])

        def refit(other: Rows) -> Floats:
            shift = shift_in_beta(linear, other)
            return np.append(shift, shift @ in_beta - implied(other, 0))

        alone = joined(linear.row_influence, None)
        lines, slopes = given_rates(rows, joined(linear.influence, rows.group), refit)
        root = covariance_root(lines[:, :p], alone[:, :p], _LEAST_SHARE)
        whole = with_rate_error(rows, lines, slopes)
        noise_root = covariance_root(whole[:, p:], alone[:, p:], _LEAST_SHARE)
        if rows.layout.family.discrete:
            # Rows without events leave no residuals, but are no surer than Poisson counts.
            poisson = linear.reach * (np.sqrt(rows.mean(beta)) / linear.sd)[:, None]
            root = covariance_root(root.T, poisson, 1)
        elif rows.layout.family.ties:  # Nor are zeros much surer than the family makes them.
            root = covariance_root(root.T, linear.reach, 0.5)
        # The error in β adds to r'Cr on average, which would otherwise come off the noise.
        noise = parts.sum(axis=0)
        if rows.layout.family.normal:
            bare = rows if rows.offset is None else replace(rows, offset=None)
            bias = sum(variance_terms(bare, column)[0] for column in root.T)
            noise += bias / rows.duration @ weights
        if rows.layout.family.noise_by_likelihood:
            noise, noise_root = self._by_likelihood(beta) or (noise, noise_root)
        estimate = Statistic.of_regression(solution(rows, linear), root, linear)
        balance = Statistic(noise, noise_root, np.full(len(noise), np.median(estimate.dof)))
        return estimate, balance, None if slopes is None else slopes[:, :p]

    def _by_likelihood(self, beta: Floats) -> tuple[Floats, Floats] | None:
        """Return the noise statistic and its error's root by likelihood, unless that is vague."""
        held = HeldMean(self._given, beta)
        free, influence = held.fit()
        if self.scatter:  # The fitted levels have taken up part of the noise.
            free[0] -= np.log1p(-self.weighted.leverage.mean()) / 2
        if np.linalg.norm(influence[:, 0]) > _VAGUE:
            return None

        def implied(point: Floats) -> Floats:
            return np.asarray(self.expected_noise(np.exp(point[:1]), point[1:]))

        alone = influence @ derivatives(implied, free, 1e-3 * np.linalg.norm(influence, axis=0))
        lines = group_sums(alone[: len(held.rows)], held.rows.group)
        lines = np.vstack([lines, alone[len(held.rows) :]])
        return implied(free), covariance_root(lines, alone, _LEAST_SHARE)

    def rate_gradients(self, draws: Floats) -> Floats:
        """Return the log-likelihood's derivative in the rates' parameters, shape (those, draws)."""
        estimate, _, slopes = self._analysis
        layout = self.rows.layout
        assert slopes is not None
        draws = self.rows.for_average(draws)

        def moved(step: Floats) -> Any:
            """Other rates move the estimate, and its distribution with it."""
            own = self.equations
            if not own:
                return estimate.log_density(draws[:, layout.beta] - step)
            own = own._replace(seen=own.seen + np.linalg.solve(estimate.root, step))
            parts = (draws[where] for where in blocks(len(draws), 500))
            return np.hstack(
                [own.log_density(p[:, layout.cells], p[:, layout.lump]) for p in parts]
            )

        sizes = 1e-4 / np.linalg.norm(np.linalg.solve(estimate.root, slopes.T), axis=0).clip(1e-100)
        return derivatives(moved, np.zeros(slopes.shape[1]), sizes, along=slopes)

    def expected_noise(self, sigma: Any, slopes: Any, exp: Any = np.exp) -> Any:
        """Return what the noise statistic estimates, for vectors of σ or a tensor."""
        rows = self.rows
        shares = self._exposure
        if not rows.z.size:
            return sigma**2 @ (shares.T @ self.instruments)
        return (exp(slopes @ (2 * rows.z.T)) * (sigma**2 @ shares.T)) @ self.instruments

    def totals(self, draws: Floats) -> Floats:
        """Evaluate both statistics."""
        estimate, noise = self.statistics
        layout = self.rows.layout
        result = np.empty(len(draws))
        with np.errstate(all="ignore"):  # Proposals may stray to where numbers overflow.
            for where in blocks(len(draws), 200_000 // max(self.rows.z.size, 1000)):
                part = self.rows.for_average(draws[where])
                expected = self.expected_noise(part[:, layout.sigma], part[:, layout.noise])
                result[where] = noise.log_density(expected) + (
                    self.equations.log_density(part[:, layout.cells], part[:, layout.lump])
                    if self.equations
                    else estimate.log_density(part[:, layout.beta])
                )
            if self.scatter:
                result += self.scatter.log_density(draws[:, layout.spread])
        return result

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """Return the total, and its gradient with σ on the log scale."""
        estimate, noise = self.statistics
        rows = self.rows
        cells = rows.layout.cells
        with np.errstate(all="ignore"):
            if self.equations:
                table = rows.for_average(theta)[cells]
                in_table, in_lumps = self.equations.slope(table, theta[rows.layout.lump])
                in_beta = rows.layout.over_states(in_table).ravel() @ rows.layout.expansion
                in_beta[rows.layout.lump] = in_lumps
            else:
                in_beta = estimate.slope(theta[rows.layout.beta])
            by_row = rows.sigma(theta) ** 2 * self._exposure
            pull = 2 * self.instruments @ noise.slope(by_row.sum(axis=1) @ self.instruments)
            parts = [in_beta, pull @ by_row, pull * by_row.sum(axis=1) @ rows.z]
            if self.scatter:
                spread = theta[rows.layout.spread]
                parts.append(self.scatter.slope(spread))
                if self.equations:
                    parts[-1] += spread**2 * (in_beta @ rows.unit_rise[rows.layout.beta])
        return float(self.totals(theta[None])[0]), np.concatenate(parts)

    @cached_property
    def _exact(self) -> Exact | None:
        exact = Exact(self.rows)
        cheap = not exact.beyond_kernel and exact.seconds < _SECONDS_A_ROW * len(self.rows)
        return exact if cheap else None

    @property
    def scores_as_normal(self) -> bool:
        """Whether `density` is normal, with the rows' moments, as the exact one is too slow."""
        return self._exact is None

    def density(self, theta: Floats, levels: Floats | None = None, *, gradient: bool) -> Density:
        """Score rows as the model predicts them. This never informs the parameters."""
        if self._exact:
            return self._exact.density(theta, levels, gradient=False)
        rows = self.rows
        none = np.empty(0)
        logp = normal_logpdf(
            rows.y - rows.mean(theta, levels), response_variance(rows, theta, levels)
        )
        return Density(np.where(rows.idle, 0, logp), none, none)

    def left_out(self, draws: Draws) -> Floats:
        """Move each row's drifts to those of a fit without its group, as if its unit were new.

        The move is a single step of the jackknife: the group's influence is taken off the
        coefficients.
        """
        rows = self.rows
        linear = self.weighted.linear
        own = linear.influence if rows.group is None else linear.influence[rows.group]
        beta = linear.coefficients
        shift = np.einsum("np,np->n", rows.mean_slopes(beta), own)
        scale = (rows.sojourn_mean * rows.layout.link.slope(rows.drift(beta))).sum(axis=1)
        shift = -shift / np.where(scale > 0, scale, 1)
        if rows.layout.lumps:  # A short row's drifts cannot stand in for its lump.
            shift = rows.layout.link.limited(shift)
        moved = replace(rows, offset=shift if rows.offset is None else rows.offset + shift)
        if rows.level is None:
            return self.on(moved).pointwise(draws)
        levels, log_weights = self._new_levels(draws)
        draws = draws.with_levels(np.arange(levels.shape[1]), levels)
        return np.asarray(self.on(moved).pointwise(draws) + log_weights[:, rows.level])

    def _new_levels(self, draws: Draws) -> tuple[Floats, Floats]:
        """Draw levels, with log weights that make them the population's.

        Plain draws would seldom come near a far unit's rows, so half are drawn round its level.

        The weights are those of importance sampling from a mixture of the two (Hesterberg, 1995).
        """
        rows = self.rows
        fitted = self.weighted.levels
        spread = draws.spread
        assert isinstance(fitted, Levels)
        assert rows.level is not None
        mean, sd = fitted.evidence.given(draws.coefficients, spread)
        sd = np.minimum(sd * np.sqrt(np.bincount(rows.level)), spread)
        steps = stratified_normals(mean.shape, fixed_rng())
        levels = np.where(np.arange(len(draws))[:, None] % 2, mean + sd * steps, spread * steps)
        ratio = normal_logpdf(levels - mean, sd**2) - normal_logpdf(levels, spread**2)
        return levels, np.log(2) - np.logaddexp(0, ratio)

    @property
    def unseen_noise(self) -> bool:
        """Whether the rest of the variance hides the noise, which then has only an upper limit.

        A noise that is most of the variance can be as uncertain, if a few rows are extreme.
        """
        rows = self.rows
        noise = self.statistics[1]
        count = rows.layout.sigma_count
        if not (rows.latent or rows.layout.family.discrete):
            return False
        value = noise.value[:count].sum()
        error = np.linalg.norm(noise.root[:count].sum(axis=0))
        beta = self.weighted.linear.coefficients
        rest = np.add(*variance_terms(self._given, beta)[:2]) / rows.duration
        return bool(value < min(3 * error, (rest @ self.instruments)[:count].sum()))


@rough_whitening.register
def _robust_whitening(likelihood: Robust, anchor: tuple[Floats, Floats]) -> Whitening:
    estimate, noise = likelihood.statistics
    mean, sd = anchor
    rows = likelihood.rows
    layout = rows.layout
    count = layout.sigma_count
    scales = data_scales(rows)
    whitened = estimate.root / sd[:, None]
    inner = np.linalg.inv(np.eye(len(sd)) + whitened.T @ whitened)
    beta = likelihood.weighted.linear.coefficients
    beta = beta + estimate.root @ inner @ whitened.T @ ((mean - beta) / sd)
    factor = likelihood.expected_noise(np.ones(count), np.zeros(rows.z.shape[1]))[:count].sum() or 1
    error = noise.sd[:count].sum() / factor
    variance = max(noise.value[:count].sum() / factor, error, (1e-4 * scales.sigma) ** 2)
    width = np.clip(error / variance / 2, 1e-3, 0.7) * np.append(np.ones(count), scales.noise)
    root = np.diag(np.append(sd, width))
    root[layout.beta, layout.beta] = estimate.root @ np.linalg.cholesky(inner)
    centre = np.concatenate([beta, np.full(count, np.log(variance) / 2), np.zeros(rows.z.shape[1])])
    floor = np.where(layout.positive[: len(centre)], centre - 15, -np.inf)
    return Whitening(layout=layout, centre=centre, root=root, floor=floor).with_spread(
        rows, likelihood.scatter
    )
