"""A fit as the settings and arrays of the saved format, and back."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.checks.agreement import Agreement
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.findings import Finding, Parts, parts_of, with_parts
from mmlr_bayes.prior import Prior
from mmlr_bayes.results.estimated import Estimated, MaximumLikelihood, estimated
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.holding_out import Refittable
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.row_draws import KINDS, Extent
from mmlr_bayes.storage.packing import pack_design


def pack_fit(fitted: Fitted, *, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Flatten a fit. With `full`, a posterior keeps its draws for every row."""
    if isinstance(fitted, Posterior):
        own, arrays = _pack_posterior(fitted, full)
    else:
        assert isinstance(fitted, Estimated)
        own, arrays = _pack_estimate(fitted)
    own["seed"] = fitted.seed
    own["findings"] = fitted.findings
    own["agreement"] = fitted.agreement
    own["parts"] = [parts_of(finding)._replace(test=None) for finding in fitted.findings]
    if fitted.origin:
        with suppress(InputError):  # An option that cannot be written must not cost the fit.
            own["origin"], of_origin = fitted.origin.stored()
            arrays |= of_origin
    about, of_design = pack_design(fitted.design)
    return {"design": about, "fit": own}, of_design | arrays


def unpack_fit(
    settings: dict[str, Any], arrays: dict[str, Any], design: Design, origin: Refittable | None
) -> Fitted:
    """Invert `pack_fit`, given the fit's own `settings`, and the design and origin that it has."""
    findings = tuple(_findings(settings))
    if settings["kind"] == "BayesFit":
        return replace(
            _unpack_posterior(settings, arrays, design), findings=findings, origin=origin
        )
    estimate = Estimate(
        variant=settings["variant"],
        free=arrays["estimate"],
        bias=arrays["bias"],
        cov=arrays["cov"],
        dof=arrays["dof"],
        criterion=settings["criterion"],
        slopes=arrays.get("estimate_slopes"),
        blur=settings.get("blur", 0.0),
    )
    return estimated(design, estimate, findings=findings, origin=origin)


def _pack_estimate(fitted: Estimated) -> tuple[dict[str, Any], dict[str, Any]]:
    estimate = fitted.estimate
    settings = {
        "kind": "MLEFit" if isinstance(fitted, MaximumLikelihood) else "GLSFit",
        "variant": estimate.variant,
        "criterion": estimate.criterion,
    }
    if estimate.blur:
        settings["blur"] = estimate.blur
    arrays = {
        "estimate": estimate.free,
        "bias": estimate.bias,
        "cov": estimate.cov,
        "dof": estimate.dof,
    }
    if estimate.slopes is not None:
        arrays["estimate_slopes"] = estimate.slopes
    return settings, arrays


def _pack_posterior(posterior: Posterior, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    sample = posterior.sample
    by_row = posterior.by_row
    settings = {
        "kind": "BayesFit",
        "info": posterior.info,
        "priors": [(prior.family, prior.parameters) for prior in posterior.priors.each],
        "extent": posterior.extent._asdict(),
    }
    arrays = {"theta": sample.theta}
    arrays |= {f"stat_{name}": values for name, values in sample.stats.items()}
    arrays |= {kind: by_row[kind] for kind in (by_row.kinds if full else posterior.given)}
    if sample.levels is not None:
        arrays["level_draws"] = sample.levels
    if posterior.paired.rates is not None:
        arrays["paired_theta"] = posterior.paired.theta
        arrays["paired_rates"] = posterior.paired.rates
    return settings, arrays


def _unpack_posterior(
    settings: dict[str, Any], arrays: dict[str, Any], design: Design
) -> Posterior:
    stats = {
        name.removeprefix("stat_"): values
        for name, values in arrays.items()
        if name.startswith("stat_")
    }
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"].astype(bool)
    sample = Sample(arrays["theta"], stats, settings["info"], levels=arrays.get("level_draws"))
    paired = Draws.of(design.layout, sample.theta, sample.levels)
    if "paired_theta" in arrays:
        law = design.rows.rate_law
        paired = replace(
            paired, theta=arrays["paired_theta"], rates=arrays["paired_rates"], law=law
        )
    priors = tuple(Prior(family, **parameters) for family, parameters in settings["priors"])
    return Posterior(
        design=design,
        seed=settings["seed"],
        likelihood=choose_likelihood(settings["info"]["likelihood"], design.rows),
        priors=Priors(design.layout, priors),
        sample=sample,
        paired=paired,
        extent=Extent(**settings["extent"]),
        given={kind: arrays[kind] for kind in KINDS if kind in arrays},
    )


def _findings(settings: dict[str, Any]) -> Iterator[Finding]:
    for place, stored in enumerate(settings["findings"]):
        finding = Finding(*stored)
        parts = Parts(*settings["parts"][place]) if "parts" in settings else parts_of(finding)
        if finding.check == "agreement" and settings["agreement"]:
            parts = parts._replace(test=Agreement(*settings["agreement"]))
        yield with_parts(finding, parts)
