"""The environment: a Markov chain with labelled states."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmlr_bayes._helpers.arguments import as_floats, make_rng
from mmlr_bayes._helpers.display import Displayed, Part
from mmlr_bayes._helpers.types import Floats, Seed, State
from mmlr_bayes.chain.generator import parse_rates
from mmlr_bayes.chain.periods import check_periods, period_length
from mmlr_bayes.chain.probabilities import parse_probabilities
from mmlr_bayes.chain.scheme import Scheme
from mmlr_bayes.chain.series import transition_matrices
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.structure import stationary_shares
from mmlr_bayes.chain.tallies import sample_sojourns
from mmlr_bayes.chain.validation import make_spans
from mmlr_bayes.errors import InputError


class Environment(Displayed):
    """A continuous-time Markov chain. `from_probabilities` makes a discrete one.

    A *sojourn* is the total time spent in a state during a row, not the length of one visit.

    Parameters
    ----------
    rates : nested list, array, DataFrame or mapping
        Jumps per unit of time, from the row's state to the column's. The diagonal is zero, or
        that of a generator. A DataFrame brings its labels. A mapping is ``{(from, to): rate}``;
        its states come in order of first mention, or sorted if they are integers.
    states : sequence, optional
        The state labels, in order. By default they come from `rates`, or are 0, 1, ...

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.1, ("wet", "dry"): 0.4})
    >>> env.sojourn_mean(5.0, "dry", "wet").round(2)
    array([[3.07, 1.93]])
    """

    _period: float | None = None

    def __init__(self, rates: Any, states: Iterable[State] | None = None) -> None:
        self._generator, self._states = parse_rates(rates, states)

    @classmethod
    def from_probabilities(
        cls, probabilities: Any, period: float = 1, states: Iterable[State] | None = None
    ) -> Environment:
        """Make a chain whose state holds for a whole period, and then moves by these probabilities.

        A `Model` and `simulate` take their period from it. No rates need lie behind the matrix, so
        a state may last exactly one period.

        Parameters
        ----------
        probabilities : nested list, array, DataFrame or mapping
            The probability of the column's state in the next period, given the row's state in
            this one. Each row adds up to one; a rounding error of up to 0.01 is shared out. In a
            mapping ``{(from, to): probability}``, staying takes the rest unless it is named.
        period : float
            The length of one period, in the unit of the durations.
        states : sequence, optional
            As for `Environment`.

        Returns
        -------
        Environment

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> moves = {("well", "surgery"): 0.1, ("surgery", "well"): 1}
        >>> env = mb.Environment.from_probabilities(moves)
        >>> env.transition_matrix(2).round(2)
        array([[0.91, 0.09],
               [0.9 , 0.1 ]])
        """
        matrix, labels = parse_probabilities(probabilities, states)
        length = period_length(period)
        return environment_of((matrix - np.diag(np.diag(matrix))) / length, labels, length, cls)

    @property
    def states(self) -> tuple[State, ...]:
        """The state labels, in the order that every array uses."""
        return self._states

    @property
    def rates(self) -> pd.DataFrame:
        """The rates, from × to, with a zero diagonal.

        For a chain of probabilities, they are each move's probability over the period's length.
        """
        return self._labelled(np.maximum(self._generator, 0))

    @property
    def stationary(self) -> pd.Series:
        """The long-run share of time in each state; an error if it depends on the start."""
        shares = stationary_shares(self._generator)
        if not shares.any():
            raise InputError(
                "These rates have no single stationary distribution: the chain can end up in "
                "separate groups of states. Use transition_matrix with a long duration instead."
            )
        return pd.Series(shares, index=state_index(self.states), name="stationary")

    def transition_matrix(self, duration: ArrayLike) -> Floats:
        """Return the probability of each end state (column) given the start (row).

        Parameters
        ----------
        duration : float or array of shape (n,)
            Zero or more.

        Returns
        -------
        ndarray of shape (m, m), or (n, m, m) for several durations

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.1, ("wet", "dry"): 0.4})
        >>> env.transition_matrix(1).round(2)
        array([[0.92, 0.08],
               [0.31, 0.69]])
        """
        times = as_floats("duration", duration)
        if not (np.isfinite(times) & (times >= 0)).all():
            raise InputError("duration must be finite and not negative.")
        if self._period:
            check_periods(times.ravel(), self._period)
            chain = np.zeros(times.size, dtype=np.int64)
            matrices = scheme_of(self).matrices(self._generator[None], chain, times.ravel())
        else:
            matrices = transition_matrices(self._generator, times.ravel())
        return matrices.reshape(times.shape + self._generator.shape)

    def sojourn_mean(self, duration: ArrayLike, start: Any, end: Any = None) -> Floats:
        """Return the expected time in each state, by the paper's formulas (13) to (16).

        Parameters
        ----------
        duration : float or array of shape (n,)
        start : state or sequence of states
            A missing start takes the stationary distribution.
        end : state or sequence of states, optional
            A missing end was not seen.

        Returns
        -------
        ndarray of shape (n, m)

        Examples
        --------
        Of five hours that begin dry, fewer are dry if they are known to end wet.

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.1, ("wet", "dry"): 0.4})
        >>> env.sojourn_mean(5, "dry", [None, "wet"]).round(2)
        array([[4.37, 0.63],
               [3.07, 1.93]])
        """
        return spans_of(self, duration, start, end).mean

    def sojourn_cov(self, duration: ArrayLike, start: Any, end: Any = None) -> Floats:
        """Return the covariance of the times in each state.

        Parameters
        ----------
        duration, start, end
            As in `sojourn_mean`.

        Returns
        -------
        ndarray of shape (n, m, m)

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.1, ("wet", "dry"): 0.4})
        >>> env.sojourn_cov(5, "dry", "wet")[0].round(2)
        array([[ 1.78, -1.78],
               [-1.78,  1.78]])
        """
        return spans_of(self, duration, start, end).cov

    def sample_sojourns(
        self, duration: ArrayLike, start: Any, end: Any = None, seed: Seed = None
    ) -> Floats:
        """Draw one exact path for each row, and return its time in each state.

        Parameters
        ----------
        duration, start, end
            As in `sojourn_mean`. An unlikely end costs no more than a likely one.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray of shape (n, m)

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.1, ("wet", "dry"): 0.4})
        >>> sojourns = env.sample_sojourns([5, 8], "dry", "wet", seed=1)  # A line for each row.
        >>> sojourns.sum(axis=1).round(2)
        array([5., 8.])
        """
        return sample_sojourns(spans_of(self, duration, start, end), make_rng(seed))[0]

    def _labelled(self, matrix: Floats) -> pd.DataFrame:
        axes = state_index(self.states, "from"), state_index(self.states, "to")
        return pd.DataFrame(matrix, *axes)

    def _parts(self) -> tuple[str, list[Part]]:
        if self._period:
            title = f"Environment: probabilities for one period of {self._period:g}"
            return title, [self._labelled(self.transition_matrix(self._period))]
        return "Environment: jumps per unit of time", [self.rates]


def state_index(states: Sequence[State], name: str = "state") -> pd.Index:
    """Make a flat pandas index of state labels, even of tuples."""
    return pd.Index(list(states), name=name, tupleize_cols=False)


def generator_of(env: Environment) -> Floats:
    """Return a copy of the generator, and refuse anything but an `Environment`."""
    if not isinstance(env, Environment):
        raise InputError(
            f"The environment must be an Environment, not {type(env).__name__}. "
            + (
                "Pass its .environment."
                if hasattr(env, "environment")
                else "Wrap fixed, numeric rates as mmlr_bayes.Environment(rates)."
            )
        )
    return env._generator.copy()  # noqa: SLF001


def scheme_of(env: Environment) -> Scheme:
    """Return the chain as the numerics take it. A discrete one has its period."""
    generator = generator_of(env)
    period = env._period  # noqa: SLF001
    return Scheme(generator, period=period, discrete=period is not None)


def environment_of(
    rates: Floats,
    states: Sequence[State],
    period: float | None,
    kind: type[Environment] = Environment,
) -> Environment:
    """Invert `scheme_of`. With a `period`, the chain is discrete."""
    env = kind(rates, states)
    env._period = period  # noqa: SLF001
    return env


def spans_of(env: Environment, duration: Any, start: Any, end: Any, rows: int = 1) -> Spans:
    """Validate a user's rows against an environment."""
    return make_spans(scheme_of(env), env.states, duration, start, end, rows)


def continuous_spans_of(
    env: Environment, duration: Any, start: Any, end: Any, rows: int = 1
) -> Spans:
    """Do the same for the exact density, which is not built for periods."""
    if scheme_of(env).discrete:
        raise InputError(
            "The exact density is not built for a chain of probabilities. Give the chain to Model, "
            "and use fit_gls() or fit('robust')."
        )
    return spans_of(env, duration, start, end, rows)
