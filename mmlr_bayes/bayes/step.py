"""The step method that moves a `Sojourn` variable."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.traversal import ancestors

from mmlr_bayes._helpers.arguments import check_count
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.variables import SojournVariable
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.errors import InputError, listing


class SojournStep(BlockedStep):
    """Propose whole paths from the chain, and accept or reject them row by row.

    The chain's distribution cancels from the acceptance ratio, so any response distribution works.
    ``pm.sample`` assigns this step to a `Sojourn` by itself.

    Parameters
    ----------
    vars : list of one Sojourn variable
    proposals : int
        Paths tried for each row in one step. More help when the noise is small.
    model : pymc.Model, optional
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    To try more paths in each step, pass such a step to ``pm.sample(step=...)``.

    >>> import pymc as pm
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> with pm.Model():
    ...     time = mb.Sojourn("time", env, [2, 3], "dry", "wet")
    ...     y = pm.Normal("y", time @ [1, 6], 0.5, observed=[5, 11])
    ...     step = mb.SojournStep([time], proposals=50)
    """

    name = "sojourn"
    default_blocked = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"moved": (np.float64, [])}

    def __init__(
        self, vars: Any, *, proposals: int = 10, model: Any = None, rng: Any = None, **_: Any
    ) -> None:
        check_count("proposals", proposals)
        model = pm.modelcontext(model)
        (given,) = vars if isinstance(vars, list | tuple) else [vars]
        variable = model.values_to_rvs.get(given, given)
        if not _is_sojourn(variable):
            raise InputError(f"SojournStep moves only Sojourn variables, and {given} is not one.")
        self.vars = [model.rvs_to_values[variable]]
        self.rng = np.random.default_rng(rng)
        self._name = variable.name
        self._proposals = proposals
        initial = model.initial_point(0)
        self._shape = initial[self._name].shape
        spans = variable.owner.op.spans
        axes = len(self._shape) - 1
        self._spans = spans.take(np.arange(np.prod(self._shape[:-1])) % len(spans))

        factors = [each for each in model.basic_RVs + model.potentials if each is not variable]
        terms = {
            factor.name: term
            for factor, term in zip(factors, model.logp(factors, sum=False), strict=True)
            if self.vars[0] in ancestors([term])
        }
        self._coupled = InputError(
            f"The likelihood ({listing(terms)}) couples the rows of {self._name!r}. SojournStep "
            "accepts each row by itself, so entry i of every term must depend on row i alone. "
            "Leave potentials unsummed, and keep the rows in order."
        )
        if any(term.ndim < axes for term in terms.values()):
            raise self._coupled
        by_row = [term.sum(axis=tuple(range(axes, term.ndim))) for term in terms.values()]
        self._inputs = [value.name for value in model.value_vars]
        self._evaluate = pm.pytensorf.compile(
            model.value_vars, by_row or [pt.zeros(self._shape[:-1])], on_unused_input="ignore"
        )
        self._check_rows_are_separate(initial)

    def _row_logp(self, point: dict[str, Any], sojourns: Floats) -> Floats:
        values = point | {self._name: sojourns.reshape(self._shape)}
        terms = self._evaluate(*(values[name] for name in self._inputs))
        if any(term.shape != self._shape[:-1] for term in terms):
            raise self._coupled
        return np.ravel(sum(terms))

    def _check_rows_are_separate(self, initial: dict[str, Any]) -> None:
        """Change half the rows at a time, so that every ordered pair of rows gets separated."""
        rng = fixed_rng()
        # Coefficients often start at zero, which would hide a dependence.
        jittered = {
            name: value + rng.normal(0, 0.3, value.shape) if value.dtype.kind == "f" else value
            for name, value in initial.items()
        }
        before = self._spans.mean
        after = rng.dirichlet(np.ones(before.shape[1]), len(before)) * self._spans.duration[:, None]
        for point in (initial, jittered):
            reference = self._row_logp(point, before)
            for bit in range(len(before).bit_length()):
                half = (np.arange(len(before)) >> bit) % 2 == 1
                for kept in (half, ~half):
                    logp = self._row_logp(point, np.where(kept[:, None], before, after))
                    if not np.allclose(logp[kept], reference[kept], 1e-11, 1e-11, equal_nan=True):
                        raise self._coupled

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Run `proposals` independence Metropolis updates of every row."""
        current = np.array(point[self._name]).reshape(len(self._spans), -1)
        logp = self._row_logp(point, current)
        # The starting value, the mean, is no path: it must go even if every path fits worse.
        logp[(current == self._spans.mean).all(axis=1) | np.isnan(logp)] = -np.inf
        moved = np.zeros(len(current), dtype=bool)
        for proposal in sample_paths(self._spans, self.rng, self._proposals)[0]:
            proposed = self._row_logp(point, proposal)
            accept = proposed > logp - self.rng.standard_exponential(len(logp))
            current[accept] = proposal[accept]
            logp[accept] = proposed[accept]
            moved |= accept
        return point | {self._name: current.reshape(self._shape)}, [{"moved": moved.mean()}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim every `Sojourn`, and nothing else."""
        return Competence.IDEAL if _is_sojourn(var) else Competence.INCOMPATIBLE


def _is_sojourn(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, SojournVariable)
