"""Fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import finite_array
from mmlr_bayes._helpers.display import Displayed, Part, number, readable
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.checks.advice import headlines
from mmlr_bayes.design.layout import Layout, active_table
from mmlr_bayes.errors import InputError, listing, warn
from mmlr_bayes.results.arviz import total_error
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.results.holding_out import NO_ORIGIN, Holding, validate
from mmlr_bayes.results.loo import loo, scored_by_mass
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.validation import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These checks say how to read a fit beside another, even where they do not warn.
_NOTED = {"agreement", "auto", "noise"}


class Comparison(Displayed):
    """The result of `compare`.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=500, seed=1)
    >>> model = mb.Model("y ~ x1", rows, env)
    >>> comparison = mb.compare(model.fit_gls(), model.fit_gls("variance"))
    >>> list(comparison.table.index)
    ['beta[Intercept, dry]', 'beta[Intercept, wet]', 'beta[x1, dry]', 'beta[x1, wet]', 'sigma']
    """

    def __init__(
        self, fits: dict[str, Fit], prob: float, truth: Mapping[str, Any] | None, named: bool = True
    ) -> None:
        self._fits = fits
        self._prob = prob
        self._named = named
        self._by_effects = differ_in_link(fits.values())
        if self._by_effects:
            self._set_effects()
        else:
            self._set_parameters()
        self._truth = {} if truth is None else self._true_values(truth)

    def _set_parameters(self) -> None:
        fits = self._fits
        self._summaries = {name: fit.summary(self._prob).iloc[:, :4] for name, fit in fits.items()}
        blocks = [block for fit in fits.values() for block in fitted_of(fit).layout.blocks.values()]
        kinds = list(dict.fromkeys(block.name for block in blocks))
        ranked = sorted(blocks, key=lambda block: kinds.index(block.name))
        self._parameters = list(dict.fromkeys(name for block in ranked for name in block.names))

    def _set_effects(self) -> None:
        """Coefficients under different links cannot be compared, but average drifts can."""
        self._summaries = {
            name: fit.effects(prob=self._prob).rename(_effect).rename_axis("parameter")
            for name, fit in self._fits.items()
        }
        self._parameters = list(pd.concat(self._summaries.values()).index.unique())

    def _true_values(self, truth: Mapping[str, Any]) -> dict[str, float]:
        """Name the true value of each line of the table that the `truth` gives."""
        behind = [fitted_of(fit) for fit in self._fits.values()]
        if not self._by_effects:
            return {k: v for each in behind for k, v in true_values(truth, each.layout).items()}
        if "beta" not in truth:
            return {}
        logged = next(each for each in behind if each.layout.link.is_log)
        layout = logged.layout
        known = true_values(truth, layout)
        beta = np.array([[known.get(name, 0) for name in layout.names[layout.beta]]])
        factor = np.exp(float(truth.get("spread", 0)) ** 2 / 2)
        values = (factor * logged.survey.drifts.values(beta)[0]).tolist()
        return dict(zip(map(_effect, layout.states), values, strict=True))

    @property
    @readable
    def table(self) -> pd.DataFrame:
        """A row for each parameter; for each fit, columns estimate, sd, lower and upper.

        If some fits have a log link and others do not, the rows are each state's effect instead.
        """
        return pd.concat(self._summaries, axis=1).reindex(self._parameters)

    def plot(self, truth: Mapping[str, Any] | None = None) -> Figure:
        """Draw a forest plot: a panel for each term, and one for σ.

        Parameters
        ----------
        truth : dict, optional
            As in `compare`, whose value is the default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=500, seed=1)
        >>> model = mb.Model("y ~ x1", rows, env)
        >>> comparison = mb.compare(model.fit_gls(), model.fit_gls("variance"))
        >>> comparison.plot({"beta": [[1, 6], [0, 2]], "sigma": 1}).savefig("forest.png")
        """
        from mmlr_bayes.plots.forest import effect_panel, parameter_panels, plot_forest

        known = self._truth if truth is None else self._true_values(truth)
        layouts = [fitted_of(fit).layout for fit in self._fits.values()]
        ticks = {_effect(state): str(state) for layout in layouts for state in layout.states}
        groups = effect_panel(ticks) if self._by_effects else parameter_panels(layouts)
        return plot_forest(self._summaries, groups, known, self._prob)

    @readable
    def loo(self) -> pd.DataFrame:
        """Rank the Bayesian fits by leave-one-out predictive density.

        Returns
        -------
        DataFrame
            Best first: ``elpd``, its ``se``, ``p_loo``, ``elpd_diff`` from the best (0 or
            less) and that difference's ``dse``. The errors allow for groups.

        Warns
        -----
        MMLRWarning
            If one fit gives a row a probability and another gives it a density, as a Tweedie and
            a Gaussian fit do at a zero. The ranking then depends on the response's unit.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
        >>> model, options = mb.Model("y ~ 1", rows, env), {"method": "laplace", "seed": 1}
        >>> fits = model.fit("moments", **options), model.fit("exact", **options)
        >>> list(mb.compare(*fits).loo().index)
        ['Laplace (exact)', 'Laplace (moments)']
        """
        behind = {name: fitted_of(fit) for name, fit in self._fits.items()}
        posteriors = {name: each for name, each in behind.items() if isinstance(each, Posterior)}
        if not posteriors:
            raise InputError("LOO needs Bayesian fits. Compare others by validate(), or by .aic.")
        responses = [posterior.design.rows.y for posterior in posteriors.values()]
        if not all(np.array_equal(responses[0], y) for y in responses):
            raise InputError("LOO compares fits of the same responses, and these differ.")
        _warn_of_masses(posteriors)
        _warn_of_what_is_left_out(posteriors)
        results = [loo(posterior) for posterior in posteriors.values()]
        pointwise = np.array([result.elpd_i.to_numpy() for result in results])
        gaps = pointwise - pointwise[pointwise.sum(axis=1).argmax()]
        groupings = [posterior.design.rows.group for posterior in posteriors.values()]
        group = min((found for found in groupings if found is not None), key=np.max, default=None)
        columns = {
            "elpd": pointwise.sum(axis=1),
            "se": [total_error(values, group) for values in pointwise],
            "p_loo": [float(result.p) for result in results],
            "elpd_diff": gaps.sum(axis=1),
            "dse": [total_error(values, group) for values in gaps],
        }
        return pd.DataFrame(columns, list(posteriors)).sort_values("elpd", ascending=False)

    def validate(
        self,
        by: str = "groups",
        horizon: float | None = None,
        folds: int | str = 5,
        prob: float = 0.9,
        seed: Seed = 1,
        *,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Validation:
        """Score every fit on the same held-out rows. Unlike LOO, this can compare families.

        Parameters
        ----------
        by, horizon, folds, prob, seed, executor, progressbar
            As in `Fit.validate`.

        Returns
        -------
        Validation
            Without `names`, each fit is called by what sets its model apart from the others.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1))
        >>> held = mb.compare(model.update("y ~ 1").fit_gls(), model.fit_gls()).validate(folds=2)
        >>> held.table["crps"].idxmin()
        'y ~ x1 + x2'
        """
        fits = self._fits
        if not self._named:
            fits = dict(zip(_told_apart(list(fits.values())), fits.values(), strict=True))
        taken = {"overall pace", "own pace"} & set(fits)
        if taken:
            raise InputError(f"{listing(taken)} is the name of a baseline. Give the fit another.")
        known = {name: fitted_of(fit).origin for name, fit in fits.items()}
        origins = {name: origin for name, origin in known.items() if origin}
        if not origins:
            raise InputError(NO_ORIGIN)
        lost = [f"[{name}] is left out. {NO_ORIGIN}" for name in fits if name not in origins]
        holding = Holding(by=by, horizon=horizon, folds=folds)
        return validate(
            origins,
            holding,
            prob=prob,
            seed=seed,
            executor=executor,
            progressbar=progressbar,
            compared=True,
            unscored=lost,
        )

    def _tables(self) -> tuple[str, list[Part]]:
        cells = {
            name: {row.Index: _interval(row) for row in table.itertuples()}
            for name, table in self._summaries.items()
        }
        if self._truth:
            cells = {"truth": {name: number(value) for name, value in self._truth.items()}} | cells
        parts: list[Part] = [pd.DataFrame(cells).reindex(self._parameters).fillna("")]
        for name, fit in self._fits.items():
            if fitted_of(fit).sigma_holds_sojourns and not self._by_effects:
                parts.append(
                    f"{name}: its sigma holds the sojourn randomness as well as the noise."
                )
        if self._by_effects:
            parts.append("These are the average drifts, as the fits' coefficients differ in scale.")
        elif fitted_of(fit).layout.link.is_log:
            parts.append("The coefficients are on the log scale.")
        return f"Estimates with {100 * self._prob:g}% intervals", parts

    def _parts(self) -> tuple[str, list[Part]]:
        title, parts = self._tables()
        said: dict[str, list[str]] = {}
        for name, fit in self._fits.items():
            findings = fitted_of(fit).findings
            notes = [f for f in findings if f.check in _NOTED and f.status != "warning"]
            for line in [*headlines(findings, "effects"), *(finding.headline for finding in notes)]:
                said.setdefault(line, []).append(name)
        return title, parts + [f"{' and '.join(names)}: {line}" for line, names in said.items()]


def differ_in_link(fits: Iterable[Fit]) -> bool:
    """Tell whether the fits' coefficients are on different scales, so that only effects compare."""
    return len({fitted_of(fit).layout.link for fit in fits}) > 1


def _labels(fits: Sequence[Fit]) -> list[str]:
    mixed = any(fitted_of(fit).design.rows.latent for fit in fits)
    measured = [mixed and fitted_of(fit).design.columns.sojourns for fit in fits]
    return [
        f"{f.label}, measured paths" if m else f.label for f, m in zip(fits, measured, strict=True)
    ]


def _numbered(labels: list[str]) -> list[str]:
    return [
        f"{label} {labels[:place].count(label) + 1}" if labels.count(label) > 1 else label
        for place, label in enumerate(labels)
    ]


def _told_apart(fits: list[Fit]) -> list[str]:
    """Name each fit by the estimator, the formula and the options in which the others differ."""
    words = []
    for fit, label in zip(fits, _labels(fits), strict=True):
        fitted = fitted_of(fit)
        origin = fitted.origin
        traits = origin.traits if origin else {"formula": fitted.design.response.formula}
        # The label has the family, where that matters, and says if the paths were measured.
        own = {k: v for k, v in traits.items() if k not in {"formula", "family", "sojourns"}}
        words.append([label, traits["formula"], *(f"{k}={v!r}" for k, v in own.items())])
    common = set(words[0]).intersection(*words)
    return _numbered([", ".join(w for w in own if w not in common) or own[0] for own in words])


def _warn_of_masses(fits: dict[str, Posterior]) -> None:
    masses = {name: scored_by_mass(fit) for name, fit in fits.items()}
    most = max(masses, key=lambda name: masses[name].sum())
    least = min(masses, key=lambda name: masses[name].sum())
    count = np.sum(masses[most] != masses[least])
    if count:
        warn(
            f"LOO cannot rank these fits. In {count:,} rows, {most} gives the response a "
            f"probability and {least} gives it a density. A density changes with the unit of the "
            "response, so another unit could reverse the ranking. Compare them on held-out "
            "rows instead, with validate()."
        )


def _warn_of_what_is_left_out(fits: dict[str, Posterior]) -> None:
    """A row is easier to predict from the rest of its group than without it."""
    ways: dict[bytes, str] = {}
    for name, fit in fits.items():
        group = fit.design.rows.group
        what = f"each {listing(fit.design.columns.groups)}"
        if fit.design.columns.blocks is not None:
            what = f"each of {fit.design.columns.blocks} blocks"
        if group is None or fit.likelihood.by_row:
            group = np.arange(len(fit.design.rows))
            what = "single rows"
        ways.setdefault(pd.factorize(group)[0].tobytes(), f"{name} leaves out {what}")
    if len(ways) > 1:
        warn(
            f"LOO cannot rank these fits, because {', but '.join(ways.values())}. That favours the "
            "one which leaves out less. Give the models the same groups and the robust likelihood, "
            "or compare them on held-out rows with validate()."
        )


def _effect(state: Any) -> str:
    return f"effect[{state}]"


def _interval(row: Any) -> str:
    """Round all three numbers to the place that the interval's width makes meaningful."""
    width = row.upper - row.lower
    if not np.isfinite(width):
        return number(row.estimate)
    values = row.estimate, row.lower, row.upper
    if 1e-4 < width < 1e6:
        places = max(2 - int(np.floor(np.log10(width))), 0)
        return "{:.{p}f} [{:.{p}f}, {:.{p}f}]".format(*values, p=places)
    return "{} [{}, {}]".format(*map(number, values))


def true_values(truth: Mapping[str, Any], layout: Layout) -> dict[str, float]:
    """Name the values in ``{"beta": table, "sigma": value}`` as a summary does."""
    if not isinstance(truth, Mapping) or not set(truth) <= {"beta", "sigma", "spread"}:
        raise InputError(
            "truth must be a dict with the keys 'beta', 'sigma' or both, and any 'spread'."
        )
    values = np.full(len(layout.names), np.nan)
    if "beta" in truth:
        values[layout.cells] = active_table(truth["beta"], layout.terms, layout.states, layout.live)
    if "spread" in truth:
        values[layout.spread] = finite_array("The true spread", truth["spread"], ())
    sigma = truth.get("sigma")
    if isinstance(sigma, Mapping | pd.Series):
        sigma = [sigma.get(state) for state in layout.active]
    if sigma is not None and (layout.noise_by_state or np.size(sigma) == 1):
        values[layout.sigma] = finite_array("The true sigma", sigma, values[layout.sigma].shape)
    return {name: float(v) for name, v in zip(layout.names, values, strict=True) if not np.isnan(v)}


def compare(
    *fits: Fit,
    names: Sequence[str] | None = None,
    prob: float = 0.95,
    truth: Mapping[str, Any] | None = None,
) -> Comparison:
    """Set estimates and intervals side by side.

    Parameters
    ----------
    *fits : Fit
    names : sequence of str, optional
        A name for each fit; by default its estimator's. Beside a fit on hidden paths, one on
        measured sojourns has ", measured paths" added.
    prob : float
        The probability of the intervals.
    truth : dict, optional
        Known values to show: ``{"beta": term × state table, "sigma": value}``, or either, and any
        ``"spread"`` of the levels. If any fit has a log link, they are on its scale.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> rows, env = mb.datasets.load_paper(), mb.datasets.paper_environment()
    >>> model = mb.Model("y ~ x1 + x2", rows, env)
    >>> fits = model.fit_gls(), model.update(end=None).fit_gls()
    >>> mb.compare(*fits, names=["both ends", "start only"]).table.loc["sigma"].round(1)
    both ends   estimate    30.5
                sd           6.5
                lower       18.1
                upper       51.4
    start only  estimate    27.8
                sd           5.5
                lower       17.1
                upper       45.3
    Name: sigma, dtype: float64
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        kinds = listing(type(fit).__name__ for fit in fits) or "nothing"
        raise InputError(f"compare takes fits, as in compare(gls, post); got {kinds}.")
    named = names is not None
    if names is None:
        names = _numbered(_labels(fits))
    if isinstance(names, str) or not len(names) == len(set(map(str, names))) == len(fits):
        raise InputError(f"names must be {len(fits)} different names, one for each fit.")
    return Comparison(dict(zip(map(str, names), fits, strict=True)), prob, truth, named)
