"""The rates that the flags of `fit` ask for: read from a file, or to be estimated."""

import re
from argparse import Namespace
from typing import Any

from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.cli import streams
from mmlr_bayes.cli.arguments import by_name
from mmlr_bayes.errors import InputError
from mmlr_bayes.options import RatesModel
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.priors import WEAK

_KEYED = re.compile(r"\s*([^:=~]+?)\s*(?::\s*([^:=~]+?)\s*)?=\s*(.*?)\s*")


def read_rates(options: Namespace) -> tuple[Environment | None, RatesModel]:
    """Return the rates of a file, if one was named, and the options for estimating them."""
    flag = "--probabilities" if options.probabilities else "--rates"
    path = streams.chain_file(options)
    if path and options.phases == 2:
        raise InputError(f"--phases 2 is estimated together with the rates. Leave out {flag}.")
    if options.rates and options.discrete:
        raise InputError(
            "--discrete is for a chain of probabilities. Name a file of those with "
            "--probabilities, or leave out --rates to estimate them."
        )
    if not path:
        return None, RatesModel(
            allowed=options.allowed or None,
            states=streams.named_states(options),
            covariates=_covariates(options.covariates or []),
            priors=_priors(options.priors or []),
            phases=options.phases,
            fresh_start=options.fresh_start,
            discrete=options.discrete,
        )
    if options.allowed or options.covariates or options.priors or options.fresh_start:
        raise InputError(
            "--allowed, --covariates, --fresh-start and --priors are for estimating rates. Leave "
            f"out {flag}."
        )
    return streams.read_environment(options), RatesModel()


def _covariates(texts: list[str]) -> Any:
    found = [_KEYED.fullmatch(text) if "=" in text.partition("~")[0] else None for text in texts]
    if not any(found):
        return _added(texts) if texts else None
    each: dict[tuple[str, str], list[str]] = {}
    for match in found:
        if not (match and match[2]):
            raise InputError(
                'Give --covariates formulas for all transitions, such as "~ age", or name the '
                'transition each time, as in "well:ill=~ age".'
            )
        each.setdefault((match[1], match[2]), []).append(match[3])
    return {pair: _added(formulas) for pair, formulas in each.items()}


def _added(formulas: list[str]) -> str:
    """Make one formula with the terms of them all."""
    if len(formulas) == 1:
        return formulas[0]
    return "~ " + " + ".join(text.strip().removeprefix("~").strip() for text in formulas)


def _priors(texts: list[str]) -> Any:
    pairs = []
    for text in dict.fromkeys(texts):
        match = _KEYED.fullmatch(text)
        if text != WEAK:
            key = match and ((match[1], match[2]) if match[2] else match[1])
            pairs.append((key, _prior(match[3] if match else "", text)))
    return by_name("--priors", pairs) or (WEAK if texts else None)


def _prior(call: str, whole: str) -> Prior:
    match = re.fullmatch(r"(\w+)\((.*)\)", call)
    try:
        parts = [part.split("=") for part in match[2].split(",") if part.strip()] if match else [[]]
        values = [(name.strip(), float(value)) for name, value in parts]
    except ValueError:
        raise InputError(
            '--priors takes weak, or a prior such as "well:ill=LogNormal(mu=-2, sigma=0.5)" or '
            f'"slopes=Normal(sigma=1)"; got "{whole}".'
        ) from None
    assert match
    return Prior(match[1], **by_name("--priors", values))
