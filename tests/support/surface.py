"""Describe the public surface. `python -m tests.support.surface` prints it as JSON."""

import inspect
import json
from functools import cached_property

import mmlr_bayes as mb
from mmlr_bayes.cli.arguments import make_parser

BUILT_BY_USERS = (mb.Environment, mb.Model, mb.Prior, mb.SojournStep)


def signature(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    found = {"__init__": signature(kind.__init__)} if kind in BUILT_BY_USERS else {}
    for base in reversed(kind.__mro__):
        for name, value in vars(base).items() if base.__module__.startswith("mmlr") else ():
            if inspect.isfunction(value) or name == "dist":
                found[name] = signature(getattr(kind, name))
            elif isinstance(value, property | cached_property):
                found[name] = []
    found |= (
        {"fields": [[name, "FIELD", ""] for name in kind._fields]}
        if issubclass(kind, tuple)
        else {}
    )
    hidden = {"rv_op", "support_point", "competence"}
    return {
        name: value
        for name, value in found.items()
        if name not in hidden
        and (name[0] != "_" or (name == "__init__" and kind in BUILT_BY_USERS))
    }


def surface():
    data = mb.simulate(mb.Environment([[0, 1], [1, 0]]), [[0, 5]], 1, n=60, seed=1)
    model = mb.Model("y ~ 1", data)
    fit = model.fit_mle()
    study = mb.study(
        fit.environment,
        [[0, 5]],
        1,
        sizes=[30],
        estimators=["gls"],
        replicates=1,
        progressbar=False,
    )
    diagnosis = fit.diagnose()
    returned = (
        model.rates_fit,
        fit.agreement,
        diagnosis,
        next(iter(diagnosis)),
        mb.compare(fit),
        fit.forecast(None, 1, draws=20),
        fit.validate(folds=2, progressbar=False),
        study,
    )
    objects = {name: getattr(mb, name) for name in mb.__all__}
    objects |= {f"datasets.{name}": getattr(mb.datasets, name) for name in mb.datasets.__all__}
    objects |= {type(item).__name__: type(item) for item in returned}
    found = {}
    for name, item in objects.items():
        found[name] = signature(item) if inspect.isfunction(item) else []
        if inspect.isclass(item):
            found |= {f"{name}.{key}": value for key, value in members(item).items()}
    for command, parser in make_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"mmlr-bayes {command} {flag}"] = {
                    "form": [type(action).__name__, str(action.default), action.required],
                    "choices": list(action.choices or []),
                }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
