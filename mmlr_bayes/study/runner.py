"""Repeat simulate-and-fit over sample sizes and estimators."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmlr_bayes._helpers.arguments import check_choice, check_count, check_probability, resolve_seed
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.threads import completed
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.errors import InputError, collect_warnings, listing, warn
from mmlr_bayes.families import choose_family
from mmlr_bayes.model import Model
from mmlr_bayes.results.comparison import true_values
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.simulate import default_formula, simulate
from mmlr_bayes.study.outcome import Study
from mmlr_bayes.tables.columns import as_frame

_Estimator: TypeAlias = Callable[[Model, int], Fit]
_Outcome: TypeAlias = tuple[dict[str, Any], pd.DataFrame | None]

_QUIET: dict[str, Any] = {"progressbar": False}
_BUILT_IN: dict[str, _Estimator] = {
    "gls": lambda model, seed: model.fit_gls(),
    "gls_variance": lambda model, seed: model.fit_gls("variance"),
    "mle_moments": lambda model, seed: model.fit_mle("moments", **_QUIET),
    "mle_exact": lambda model, seed: model.fit_mle("exact", **_QUIET),
    "laplace": lambda model, seed: model.fit(method="laplace", seed=seed, **_QUIET),
    "bayes": lambda model, seed: model.fit(seed=seed, **_QUIET),
    "robust": lambda model, seed: model.fit("robust", seed=seed, **_QUIET),
    "auto": lambda model, seed: model.fit("auto", seed=seed, **_QUIET),
}
_DEFAULT = ("gls", "gls_variance", "mle_exact")
_OTHER_LINK = "A linear fit, such as GLS, and a truth with a log link differ in their coefficients."
_COLUMNS = ["n", "estimator", "replicate", "parameter", "truth", "estimate", "sd", "lower", "upper"]


@dataclass(frozen=True)
class _Job:
    """All that a worker needs. It pickles if the user's own functions do."""

    env: Environment
    truth: dict[str, Any]
    data: Any
    formula: str | None
    options: dict[str, Any]
    estimators: dict[str, _Estimator | None]
    prob: float
    seed: int
    family: str

    def make_model(self, n: int, rng: np.random.Generator) -> Model:
        if callable(self.data):
            given = {"data": self.data(n, rng)}
        elif self.data is not None:
            given = {"data": self.data.iloc[rng.integers(len(self.data), size=n)]}
        else:
            given = {"n": n}
        given |= {"formula": self.formula, "seed": rng, "family": self.family}
        rows = simulate(self.env, **self.truth, **given)
        formula = self.formula or default_formula(rows, self.env)
        options: dict[str, Any] = {"environment": self.env, "family": self.family, **self.options}
        return Model(formula, rows, **options)

    def run(self, n: int, replicate: int) -> list[_Outcome]:
        rng = np.random.default_rng([self.seed, n, replicate])
        try:
            with collect_warnings() as earlier:
                model = self.make_model(n, rng)
        except Exception as error:
            return self.failed(n, replicate, error)
        seed = resolve_seed(rng)
        outcomes = []
        for name, estimator in self.estimators.items():
            began = time.perf_counter()
            try:
                with collect_warnings() as messages:
                    fit = (estimator or _BUILT_IN[name])(model, seed)
                seconds = time.perf_counter() - began
                layout = fitted_of(fit).layout
                if layout.link is not choose_family(self.family).link:
                    raise InputError(_OTHER_LINK)
                truth = pd.Series(true_values(self.truth, layout), dtype=float)
                table = fit.summary(self.prob).assign(truth=truth).reset_index()
            except Exception as error:
                outcomes += self.failed(n, replicate, error, [name])
                continue
            key = {"n": n, "estimator": name, "replicate": replicate}
            run = {"seconds": seconds, "warning": " ".join(earlier + messages), "error": ""}
            outcomes.append((key | run, table.assign(**key)[_COLUMNS]))
        return outcomes

    def failed(
        self, n: int, replicate: int, error: BaseException, names: list[str] | None = None
    ) -> list[_Outcome]:
        run = {"seconds": np.nan, "warning": "", "error": f"{type(error).__name__}: {error}"}
        return [
            ({"n": n, "estimator": name, "replicate": replicate} | run, None)
            for name in names or self.estimators
        ]


def study(
    env: Environment,
    beta: ArrayLike | pd.DataFrame,
    sigma: Any,
    data: Any = None,
    *,
    sizes: Sequence[int],
    estimators: Sequence[str] | Mapping[str, _Estimator] = _DEFAULT,
    replicates: int = 100,
    formula: str | None = None,
    model_options: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    family: str = "gaussian",
) -> Study:
    """Measure bias, RMSE, coverage and time by simulation.

    Every estimator sees the same data sets. A fit that fails is recorded, and the study goes on.

    Parameters
    ----------
    env, beta, sigma, formula
        The truth, as in `simulate`.
    data : function or DataFrame, optional
        The regressors and durations: ``data(n, rng)``, such as `datasets.paper_design`, or a
        frame whose rows are resampled. By default they are as in `simulate`.
    sizes : sequence of int
        The numbers of rows.
    estimators : sequence of str, or dict
        From "gls", "gls_variance", "mle_moments", "mle_exact", "laplace", "bayes", "robust" and
        "auto", or your own as ``{name: function(model, seed)}`` returning a fit.
    replicates : int
        The data sets at each size.
    model_options : dict, optional
        Arguments for `Model`, such as ``{"end": None}`` or ``{"environment": None}``.
    prob : float
        The probability of the intervals.
    seed : int or numpy.random.Generator, optional
        It alone decides the results, whatever the executor.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or Dask's ``client.get_executor()``. By default, one fit at a time.
    progressbar : bool
    family : str
        That of the truth and of the model. Under a log link, GLS and "mle_moments" do not apply.

    Returns
    -------
    Study

    Examples
    --------
    Sixteen times the rows give a far smaller error.

    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> options = {"sizes": [50, 800], "estimators": ["gls"], "replicates": 8}
    >>> result = mb.study(env, [[1, 6]], 1, **options, seed=1)
    >>> error = result.table.set_index("n")["rmse"]
    >>> error.index.tolist()
    [50, 800]
    """
    from tqdm import tqdm

    sizes = list(dict.fromkeys(np.atleast_1d(sizes).tolist()))
    for size in sizes or [0]:
        check_count("Each of sizes", size)
    check_count("replicates", replicates)
    check_probability("prob", prob)
    named = _named(estimators)
    if not choose_family(family).normal:
        linear = [k for k in ("gls", "gls_variance", "mle_moments") if named.get(k, 0) is None]
        if linear and estimators is not _DEFAULT:
            raise InputError(
                f"estimators has {listing(linear)}, which family={family!r} cannot use. "
                "Use 'robust'."
            )
        named = {name: function for name, function in named.items() if name not in linear}
    job = _Job(
        env=env,
        truth={"beta": beta, "sigma": sigma},
        data=data if data is None or callable(data) else as_frame(data),
        formula=formula,
        options=dict(model_options or {}),
        estimators=named,
        prob=prob,
        seed=resolve_seed(seed),
        family=family,
    )
    with collect_warnings():  # A mistake in the arguments should stop the study, not fill it.
        job.make_model(max(*sizes, 1000), fixed_rng())

    tasks = [(n, replicate) for n in sizes for replicate in range(replicates)]
    done: dict[tuple[int, int], list[_Outcome]] = {}
    with tqdm(total=len(tasks), desc="study", unit="data set", disable=not progressbar) as bar:
        for task, future in completed({task: partial(job.run, *task) for task in tasks}, executor):
            e = future.exception()
            done[task] = job.failed(*task, e) if e else future.result()
            bar.update()

    outcomes = [outcome for task in tasks for outcome in done[task]]
    runs = pd.DataFrame([run for run, _ in outcomes])
    tables = [table for _, table in outcomes if table is not None]
    if not tables:
        warn(f"Every fit of the study failed, the first with: {runs['error'][0]}")
    estimates = pd.concat(tables or [pd.DataFrame(columns=_COLUMNS)], ignore_index=True)
    return Study(runs, estimates, prob, job.seed)


def _named(estimators: Sequence[str] | Mapping[str, _Estimator]) -> dict[str, _Estimator | None]:
    if not estimators or (
        isinstance(estimators, Mapping) and not all(map(callable, estimators.values()))
    ):
        raise InputError("estimators must list names, or map names to functions of (model, seed).")
    if isinstance(estimators, Mapping):
        return dict(estimators)
    names = [estimators] if isinstance(estimators, str) else estimators
    for name in names:
        check_choice("estimators", name, list(_BUILT_IN))
    return dict.fromkeys(names)
