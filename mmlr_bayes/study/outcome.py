"""The outcome of a simulation study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import Displayed, Part, readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUN = ["n", "estimator", "replicate"]


class Study(Displayed):
    """The result of `study`.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> options = {"sizes": [50, 800], "estimators": ["gls"], "replicates": 8}
    >>> result = mb.study(env, [[1, 6]], 1, **options, seed=1)
    >>> len(result.runs)
    16
    """

    def __init__(self, runs: pd.DataFrame, estimates: pd.DataFrame, prob: float, seed: int) -> None:
        self._runs = runs
        self._estimates = estimates
        self._prob = prob
        self._seed = seed

    @property
    @readable
    def runs(self) -> pd.DataFrame:
        """A row for each fit: n, estimator, replicate, ``seconds``, ``warning`` and ``error``."""
        return self._runs.copy()

    @property
    @readable
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter of each successful fit: its summary and its ``truth``."""
        return self._estimates.copy()

    @property
    @readable
    def by_parameter(self) -> pd.DataFrame:
        """``bias``, ``rmse`` and ``coverage`` for each n, estimator and parameter."""
        rows = self._estimates.dropna(subset="truth")
        error = rows["estimate"] - rows["truth"]
        covered = rows["truth"].between(rows["lower"], rows["upper"])
        measures = rows.assign(bias=error, rmse=error**2, coverage=covered)
        groups = measures.groupby(["n", "estimator", "parameter"], sort=False)
        table = groups[["bias", "rmse", "coverage"]].mean().astype(float)
        return table.assign(rmse=np.sqrt(table["rmse"])).reset_index()

    @property
    @readable
    def table(self) -> pd.DataFrame:
        """A row for each n and estimator, over the coefficients.

        ``bias`` and ``rmse`` are root mean squares, ``coverage`` and ``seconds`` are means, and
        ``fits``, ``warned`` and ``failed`` are counts.
        """
        keys = _RUN[:2]
        runs = self._runs
        beta = self.by_parameter.loc[lambda rows: rows["parameter"].astype(str).str.match("beta")]
        squares = beta.assign(bias=beta["bias"] ** 2, rmse=beta["rmse"] ** 2)
        means = squares.groupby(keys)[["bias", "rmse", "coverage"]].mean()
        means[["bias", "rmse"]] **= 0.5
        counts = runs.assign(warned=runs["warning"] != "", failed=runs["error"] != "")
        totals = counts.groupby(keys, sort=False).agg(
            seconds=("seconds", "mean"),
            fits=("replicate", "size"),
            warned=("warned", "sum"),
            failed=("failed", "sum"),
        )
        return pd.concat([means.reindex(totals.index), totals], axis=1).reset_index()

    def plot(self) -> Figure:
        """Plot RMSE, bias, coverage and time against the number of rows.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> options = {"sizes": [50, 800], "estimators": ["gls"], "replicates": 8}
        >>> result = mb.study(env, [[1, 6]], 1, **options, seed=1)
        >>> result.plot().savefig("study.png")
        """
        from mmlr_bayes.plots.accuracy import plot_convergence

        return plot_convergence(self.table.sort_values("n", kind="stable"), self._prob)

    def _parts(self) -> tuple[str, list[Part]]:
        errors = self._runs["error"][self._runs["error"] != ""]
        failures = (
            [f"{len(errors)} fits failed, the first with: {errors.iloc[0]}"] if len(errors) else []
        )
        title = f"Study of beta with {100 * self._prob:g}% intervals (seed {self._seed})"
        return title, [self.table.set_index(_RUN[:2]), *failures]
