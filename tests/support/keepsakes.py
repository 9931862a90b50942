"""A fit of each kind, as a release saves and pickles it, and what a later one must read there.

At a release, `python -m tests.support.keepsakes FOLDER` writes them to a new folder.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from tests.support.panels import LEVELLED, SHOPS, accounts, newcomers, shops
from tests.support.stays import patients

LINKS = {"unit": "id", "time": "time"}
CHAINS = {"draws": 50, "chains": 2, "seed": 1, "progressbar": False}
LAPLACE = {"method": "laplace", "draws": 100, "seed": 1}


def _models():
    rows = mb.simulate(SHOPS, [[1, 6], [0.5, 2]], 1, n=60, seed=1)
    machines = newcomers(1, "machines", 40)
    first_stays = mb.estimate_rates(
        machines, phases=2, fresh_start=True, allowed=[("first", "later")], **LINKS
    )
    ill = patients(1, 40, lumps=(0, 15))
    ageing = mb.estimate_rates(ill, exact_entry=["dead"], covariates="~ x", priors="weak")
    counts = shops(1, 12, 8, family="poisson", spread=0.6)
    return {
        "plain": mb.Model("y ~ x1", rows, SHOPS),
        "levels": mb.Model(LEVELLED, shops(1, 12, 8), **LINKS),
        "counts": mb.Model(LEVELLED, counts, family="poisson", **LINKS),
        "periods": mb.Model("y ~ 1", accounts(1, 3, 12, 8), period=1, groups="id", **LINKS),
        "fresh start": mb.Model("y ~ 1", machines, first_stays),
        "patients": mb.Model("y ~ 1", ill, ageing, family="gamma", lumps=["dead"], groups="unit"),
    }


def _fits(models):
    return {
        "gls": models["plain"].fit_gls(),
        "gls-levels": models["levels"].fit_gls("variance"),
        "gls-fresh-start": models["fresh start"].fit_gls(),
        "mle-patients": models["patients"].fit_mle(),
        "laplace": models["plain"].fit(**LAPLACE),
        "robust-levels": models["counts"].fit("robust", **LAPLACE),
        "robust-periods": models["periods"].fit("robust", **LAPLACE),
        "nuts": models["plain"].fit(**CHAINS),
        "nuts-levels": models["levels"].fit(**CHAINS),
        "paths": models["plain"].fit(marginalize=False, **CHAINS),
    }


def readings(fit):
    """Return numbers that follow from what a fit holds."""
    new = fit.data[:3].drop(columns="end")
    found = {
        "summary": fit.summary().iloc[:, :4],
        "effects": fit.effects()["estimate"],
        "lumps": fit.lumps()["estimate"],
        "residuals": fit.residuals[:20],
        "means": fit.predict(new, interval="mean")["mean"],
    }
    if fit.rates_fit:
        found["rates"] = fit.rates_fit.summary()["estimate"]
    if "spread[id]" in found["summary"].index:
        found["levels"] = fit.levels()["estimate"]
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def write(folder):
    """Fill a new folder. A released one is never to be written again."""
    folder.mkdir()
    models = _models()
    expected = {}
    for name, fit in _fits(models).items():
        if isinstance(fit, mb.BayesFit):  # A used fit holds more; the others' would take megabytes.
            fit.diagnose()
        fit.save(folder / f"{name}.nc")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        expected[name] = {"label": fit.label, "readings": readings(fit)}
    (folder / "model.pickle").write_bytes(pickle.dumps(models["levels"]))
    (folder / "rates.pickle").write_bytes(pickle.dumps(models["patients"].rates_fit))
    versions = {"mmlr_bayes": mb.__version__, "numpy": np.__version__, "pandas": pd.__version__}
    (folder / "expected.json").write_text(json.dumps({"versions": versions, "fits": expected}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
