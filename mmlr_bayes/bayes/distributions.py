"""PyMC distributions for the response and for the sojourns."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none

from mmlr_bayes.bayes.compat import draw_from
from mmlr_bayes.bayes.ops import ExactDensity, PathDensity
from mmlr_bayes.bayes.step import SojournStep
from mmlr_bayes.bayes.variables import ResponseVariable, SojournVariable, check_size
from mmlr_bayes.chain.environment import Environment, continuous_spans_of
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.families import check_response, choose_family
from mmlr_bayes.families.family import Family
from mmlr_bayes.likelihood.plan import check_limits, make_plan


class Response(pm.Continuous):
    """A response whose mean is ``drift·T``, with the sojourns T integrated out.

    Parameters
    ----------
    name : str
    drift : tensor of shape (n, m) or (m,)
    sigma : tensor of shape (n,) or ()
        None for Poisson counts.
    env : Environment
    duration, start, end
        Fixed data, as in `Environment.sojourn_mean`. They broadcast like any parameter, so
        ``size``, ``shape`` and ``dims`` end in the rows, or repeat a single one.
    family : str
        As in `Model`. `drift` is the drift itself in every family, and not its logarithm.
    power : float, optional
        The Tweedie family's power, which it needs. It is a fixed number.

    Examples
    --------
    >>> import pymc as pm
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> with pm.Model() as model:
    ...     drift = pm.Normal("drift", 0, 10, shape=2)
    ...     y = mb.Response("y", drift, 1, env, [2, 3], "dry", "wet", observed=[5, 11])
    >>> model.observed_RVs
    [y]
    """

    rv_type = ResponseVariable

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """Refuse observed numbers that the family cannot give."""
        observed = options.get("observed")
        if observed is not None and not isinstance(observed, pt.Variable):
            y = np.asarray(observed, dtype=float).ravel()
            family = choose_family(options.get("family", "gaussian"))
            check_response(family, np.nan_to_num(y, nan=1))
        return super().__new__(cls, *arguments, **options)

    @classmethod
    def rv_op(cls, drift: Any, sigma: Any, *, spans: Spans, family: Family, **options: Any) -> Any:
        """Make the variable from validated rows."""
        variable = draw_from(ResponseVariable(spans, family), drift, sigma, **options)
        check_size(variable.type.shape, len(spans))
        return variable

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        drift: Any,
        sigma: Any,
        env: Environment | Spans,
        duration: ArrayLike | None = None,
        start: Any = None,
        end: Any = None,
        *,
        family: str = "gaussian",
        power: float | None = None,
        **options: Any,
    ) -> Any:
        """Make the distribution outside a model."""
        spans = _as_spans(env, duration, start, end)
        chosen = choose_family(family, power, complete=True)
        check_limits(spans)
        sigma = sigma if chosen.has_sigma else 1.0
        n = len(spans)
        m = spans.n_states
        drift = _fit_shape("drift", drift, (n, m))
        sigma = _fit_shape("sigma", sigma, (n,))
        return super().dist([drift, sigma], spans=spans, family=chosen, **options)

    def support_point(rv: Any, size: Any, drift: Any, sigma: Any) -> Any:
        """Return the mean."""
        mean = (drift * rv.owner.op.spans.mean).sum(axis=-1)
        mean = pt.round(mean) if rv.owner.op.family.discrete else mean
        return mean if rv_size_is_none(size) else pt.full(size, mean)


class Sojourn(pm.Continuous):
    """Each row's total time in each state, as a variable of shape (n, m) in a PyMC model.

    ``pm.sample`` gives it a `SojournStep`. Row i of any likelihood may depend on row i of the
    sojourns, and on no other.

    Parameters
    ----------
    name : str
    env : Environment
        Its rates are fixed numbers.
    duration, start, end
        Fixed data, as in `Environment.sojourn_mean`. They broadcast like any parameter, so
        ``size`` ends in the rows, or repeats a single one.

    Examples
    --------
    Faults come at a rate of their own in each state.

    >>> import pymc as pm
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> with pm.Model() as model:
    ...     time = mb.Sojourn("time", env, [2, 3], "dry", "wet")
    ...     rate = pm.Gamma("rate", alpha=2, beta=0.5, shape=2)
    ...     faults = pm.Poisson("faults", time @ rate, observed=[1, 7])
    >>> model.free_RVs
    [time, rate]
    """

    rv_type = SojournVariable

    @classmethod
    def rv_op(cls, mean: Any, *, spans: Spans, **options: Any) -> Any:
        """Make the variable from validated rows."""
        variable = draw_from(SojournVariable(spans), mean, **options)
        check_size(variable.type.shape[:-1], len(spans))
        return variable

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        env: Environment | Spans,
        duration: ArrayLike | None = None,
        start: Any = None,
        end: Any = None,
        **options: Any,
    ) -> Any:
        """Make the distribution outside a model."""
        spans = _as_spans(env, duration, start, end)
        return super().dist([pt.constant(spans.mean)], spans=spans, **options)

    def support_point(rv: Any, size: Any, mean: Any) -> Any:
        """Return the mean, which the first accepted path replaces."""
        return mean if rv_size_is_none(size) else pt.full((*size, mean.shape[-1]), mean)


@pm.logprob.abstract._logprob.register(ResponseVariable)  # noqa: SLF001
def _response_logp(op: ResponseVariable, values: Any, *inputs: Any, **_options: Any) -> Any:
    drift, sigma = inputs[2:]
    density = ExactDensity(op.family.code)
    n = len(op.spans)
    m = op.spans.n_states
    plan = (pt.constant(part, name) for name, part in make_plan(op.spans)._asdict().items())
    y = _fit_shape("The value of a Response", values[0], (n,))
    drift = _fit_shape("drift", drift, (n, m))
    scale = _fit_shape("sigma", sigma, (n,))
    if n > 1 and (y.ndim, drift.ndim, scale.ndim) == (1, 2, 1):
        logp = density(y, drift, scale, *plan)[0]  # type: ignore[index]
    else:
        y, scale, _ = pt.broadcast_arrays(y, scale, drift[..., 0])
        drift = pt.broadcast_to(drift, (*y.shape, m)).reshape((-1, m))
        logp = density(y.ravel(), drift, scale.ravel(), *plan)[0]  # type: ignore[index]
        logp = logp.reshape(y.shape, ndim=y.ndim)
    return check_parameters(logp, sigma > 0, msg="sigma > 0")


@pm.logprob.abstract._logprob.register(SojournVariable)  # noqa: SLF001
def _sojourn_logp(op: SojournVariable, values: Any, *_inputs: Any, **_: Any) -> Any:
    sojourns = _fit_shape("A Sojourn", values[0], op.spans.mean.shape)
    duration = pt.zeros(sojourns.shape[:-1]) + pt.constant(op.spans.duration)
    logp: Any = PathDensity()(sojourns.reshape((-1, op.spans.n_states)), duration.ravel())
    return logp.reshape(duration.shape, ndim=duration.ndim)


# This list is how PyMC lets a package offer a step method.
pm.step_methods.STEP_METHODS.append(SojournStep)


def _as_spans(env: Environment | Spans, duration: Any, start: Any, end: Any) -> Spans:
    if isinstance(env, Spans):
        return env
    if any(isinstance(value, pt.Variable) for value in (duration, start, end)):
        raise InputError("duration, start and end must be fixed arrays, not PyMC variables.")
    return continuous_spans_of(env, duration, start, end)


def _fit_shape(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Check what is known of the last axes, and broadcast. One row broadcasts to any number."""
    tensor = pt.as_tensor_variable(value).astype("float64")
    known = list(zip(reversed(tensor.type.shape), reversed(shape), strict=False))
    known = known[: len(shape) - (shape[0] == 1)]
    if any(size not in (None, 1, want) for size, want in known):
        raise InputError(f"{name} has shape {tensor.type.shape}, which does not fit {shape}.")
    if tensor.ndim < len(shape) or 1 in tensor.type.shape[-len(shape) :]:
        return tensor + np.zeros(shape)
    return tensor
