"""Go from a fit and the options of `Fit.forecast` to a `Forecast`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mmlr_bayes._helpers.arguments import check_count
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.types import Floats, Seed
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.chain.periods import check_horizon
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.forecasting.accrual import Futures
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.lines import Grouping
from mmlr_bayes.forecasting.options import read_advance, read_discount, read_horizon, read_scenarios
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.forecast import Forecast, Source
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.tables.columns import as_frame


def make_forecast(
    fitted: Fitted,
    new: Any,
    horizon: float,
    *,
    discount: float,
    scenarios: Mapping[Any, Mapping[Any, Any]] | None,
    advance: Mapping[Any, float] | None,
    draws: int | None,
    seed: Seed,
    progressbar: bool,
    by: Hashable | None,
    weights: Hashable | None,
    fresh_start: bool | None,
) -> Forecast:
    """Check the options, gather the rows under each scenario, and draw their futures."""
    design = fitted.design
    if design.rates == "none" and len(design.layout.states) > 1:
        raise InputError(
            "A forecast needs the rates at which the states change, but this model was fitted "
            "to measured sojourns without any. Give it an Environment, or the result of "
            "estimate_rates, and fit it again."
        )
    horizon = read_horizon(horizon, design.columns.time_unit)
    discount = read_discount(discount)
    if fresh_start not in (None, True, False):
        raise InputError(f"⟦fresh_start⟧ must be True, False or None; got {fresh_start!r}.")
    settings = read_scenarios(scenarios, design)
    check_horizon(horizon, design.rows.spans.scheme.period)

    frame = design.data if new is None else as_frame(new)
    if not len(frame):
        raise InputError("There are no rows to average over.")
    fresh = design.fresh_start if fresh_start is None else bool(fresh_start)
    moving = read_advance(advance, design)
    cohort = Cohort.of(design, frame, settings, moving, Grouping.of(frame, by, weights), fresh)

    if draws is None:
        draws = 4000 if max(len(cohort), cohort.line_count) <= 100 else 1000
    check_count("draws", draws, 2)
    rng = fitted.rng(Stream.FORECASTS, seed)
    drawn = fitted.draw(draws, rng)

    def futures(theta: Floats, chains: ChainDraws) -> Futures:
        return Futures(
            layout=fitted.layout, theta=theta, chains=chains.dividing(horizon), discount=discount
        )

    at_estimate = futures(fitted.estimates[None], ChainDraws.of(design.rows.spans.scheme))
    at_estimate = replace(at_estimate, is_estimate=True)
    at_draws = futures(drawn.theta, fitted.chains(drawn, rng))
    levels = fitted.levels
    if isinstance(levels, LevelDraws):
        assert cohort.units is not None
        at_estimate = at_estimate.with_levels(levels.means(fitted.central, cohort.units)[None])
        at_draws = at_draws.with_levels(levels.draw(drawn, cohort.units, rng, cohort.crowds))

    source = Source(
        label=fitted.label,
        posterior=isinstance(fitted, Posterior),
        estimate=at_estimate,
        draws=at_draws,
        doubts=partial(getattr, fitted, "doubts"),
    )
    return Forecast(source, cohort, list(settings), horizon, progressbar)
