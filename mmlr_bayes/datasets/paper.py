"""The example of Andronov and Spiridovska, "Markov-Modulated Linear Regression" (2012)."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_count, make_rng
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.simulate import simulate


def load_paper() -> pd.DataFrame:
    """Return the paper's 15 rows.

    Returns
    -------
    DataFrame
        ``y``, ``x1``, ``x2``, ``duration``, ``start`` and ``end``.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.datasets.load_paper().head(2)
         y  x1   x2  duration  start  end
    0   67   4  1.1         5      1    0
    1  230   5  2.5         8      0    2
    """
    with resources.files(__package__).joinpath("paper.csv").open("rb") as file:
        return pd.read_csv(file)


def paper_environment() -> Environment:
    """Return the paper's three-state chain.

    Returns
    -------
    Environment

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.datasets.paper_environment().rates
    to      0    1    2
    from
    0     0.0  0.2  0.3
    1     0.1  0.0  0.2
    2     0.4  0.0  0.0
    """
    return Environment([[0, 0.2, 0.3], [0.1, 0, 0.2], [0.4, 0, 0]])


def paper_truth() -> dict[str, Any]:
    """Return the values from which the paper simulated.

    Returns
    -------
    dict
        ``beta``, a term × state DataFrame, and ``sigma``.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.datasets.paper_truth()["beta"]
    state        0    1    2
    term
    Intercept  0.0  2.0  4.0
    x1         1.0  3.0  6.0
    x2         2.0  5.0  8.0
    """
    beta = pd.DataFrame([[0.0, 2, 4], [1, 3, 6], [2, 5, 8]], ["Intercept", "x1", "x2"])
    return {"beta": beta.astype(float).rename_axis(index="term", columns="state"), "sigma": 1.0}


def paper_design(n: int, seed: Seed = None) -> pd.DataFrame:
    """Draw the regressors and durations of the paper's large-sample design.

    The 15 rows repeat, with x1 moved by U(-2, 2), x2 by U(-1, 1), and the duration drawn from
    U(0, twice its value).

    Parameters
    ----------
    n : int
        The number of rows; the paper's q blocks are 15 q rows.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``x1``, ``x2`` and ``duration``.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> list(mb.datasets.paper_design(2, seed=1))
    ['x1', 'x2', 'duration']
    """
    check_count("n", n)
    rng = make_rng(seed)
    base = load_paper().iloc[np.arange(n) % 15].reset_index(drop=True)
    return pd.DataFrame(
        {
            "x1": base["x1"] + rng.uniform(-2, 2, n),
            "x2": base["x2"] + rng.uniform(-1, 1, n),
            "duration": 2 * base["duration"] * (1 - rng.random(n)),
        }
    )


def simulate_paper(n: int = 600, seed: Seed = None) -> pd.DataFrame:
    """Simulate the paper's large-sample design, with starts from the stationary distribution.

    Parameters
    ----------
    n, seed
        As in `paper_design`.

    Returns
    -------
    DataFrame
        As from `simulate`.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.datasets.simulate_paper(600, seed=1).shape
    (600, 9)
    """
    rng = make_rng(seed)
    return simulate(paper_environment(), **paper_truth(), data=paper_design(n, rng), seed=rng)
