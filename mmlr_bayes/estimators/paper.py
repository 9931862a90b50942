"""The estimator of Andronov and Spiridovska (2012). Numbers in brackets are their equations'.

Row i lasts t_i, has the regressors x_i, and spends the times T_i in the m states. By (9),

    y_i = (T_i ⊗ x_i) vec β + σ √t_i z_i,    z_i ~ N(0, 1).
"""

from dataclasses import replace

from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.linear import LinearFit, solve


def paper_solution(rows: Rows) -> LinearFit:
    """Estimate β by generalised least squares. With a single state, this is (3)."""
    beta = rows.layout.beta
    require_rows(rows, beta.stop + 1, "GLS")

    # (10) puts E[T_i | t_i, start, end], from (14), in the place of hidden sojourns.
    # Measured ones are used as they are, and the counts of any lumps follow them.
    sojourns = rows.tally_mean
    # (5), (6): row i of the design D is T_i ⊗ x_i, and the errors' variances are σ² t_i.
    design = rows.by_coefficient(sojourns)
    variance = rows.weight_time
    # (7): vec β = (D' W D)⁻¹ D' W y, with W = diag(1 / t_i).
    linear = solve(design, rows.free_response, variance, rows.layout.names[beta])
    return replace(linear, group=rows.group)


def paper_variance(linear: LinearFit) -> float:
    """Estimate σ². With hidden sojourns, the result holds their randomness as well as the noise."""
    n = len(linear.residual)
    mk = len(linear.coefficients)
    # (8): σ̂² = (y - D vec β)' W (y - D vec β) / (n - mk - 1).
    return linear.rss / (n - mk - 1)


def require_rows(rows: Rows, parameters: int, method: str) -> None:
    """Refuse a frequentist fit that would have no residual left."""
    if len(rows) <= parameters:
        layout = rows.layout
        raise InputError(
            f"{method} needs at least {parameters + 1} rows for the terms {listing(layout.terms)} "
            f"in {len(layout.active)} state(s), and there are {len(rows)}. Remove terms, list "
            "some in ⟦shared=⟧, or use ⟦fit()⟧, whose priors make up for few rows."
        )
