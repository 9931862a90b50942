"""Messages name the cause, print anywhere, and never cost a fit."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.errors import collect_warnings

from helpers import ENV, FORMULA, TABLE, WEATHER, gls, laplace, paper_model, quietly, simulated
from stays import lognormal, series


def test_our_own_words_are_ascii():
    model = mb.Model("y ~ x1", TABLE, WEATHER, noise="~ x1")
    with collect_warnings() as messages:
        fits = [model.fit_gls(), model.fit_mle(), laplace(model), paper_model().fit_mle("moments")]
        fits.append(paper_model(150, noise_by_state=True).fit_gls("variance"))
    study = mb.study(WEATHER, [[1, 2]], 1, sizes=[50], estimators=["gls"], replicates=2, seed=1)
    shown = [model, study, mb.compare(*fits), *fits, *(fit.diagnose() for fit in fits), *messages]
    assert [item for item in map(str, shown) if not item.isascii()] == []


def test_labels_and_errors_print_on_a_code_page(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(gls("y ~ g", TABLE.replace({"a": "Bath", "b": "Rīga", "c": "sèche"})))
    with pytest.raises(mb.InputError) as error:
        paper_model(noise="~ 0 + x1")
    print(error.value, flush=True)
    assert all(text in stream.buffer.getvalue() for text in (b"R\\u012bga", b"s\xe8che", b"sigma"))


def test_the_agreement_figures_agree():
    message = next(
        f for f in quietly(paper_model(150).fit_mle).diagnose() if f.check == "agreement"
    )
    pattern = r"F = ([\d.]+) on (\d+) and ([\d.]+) degrees of freedom, p = ([\d.]+)"
    *law, p_value = map(float, re.search(pattern, message.message).groups())
    assert stats.f.sf(*law) == pytest.approx(p_value, abs=0.015)


def test_rates_that_were_estimated_are_not_to_be_estimated():
    # No chain that must pass through the middle state skips it this often in short rows.
    ends = np.random.default_rng(1).choice(3, 1500, p=[0.7, 0.02, 0.28])
    data = simulated(1500, 1).assign(start=0, end=ends, duration=np.tile([0.2, 20], 750))
    rates = quietly(mb.estimate_rates, data, allowed=[(0, 1), (1, 0), (1, 2)])
    for environment in (rates, rates.environment):
        fit = quietly(
            lambda e=environment: mb.Model("y ~ 1", data, e, shared="Intercept").fit_gls()
        )
        *doubts, finding = (f for f in fit.diagnose() if f[:2] == ("rates", "warning"))
        assert "already the best fit" in finding.advice
        # Skipping a state takes an unbounded rate, which only the estimate itself can tell.
        doubts = [f for f in doubts if "seem to depend on the rows' length" not in f.message]
        assert ["no upper bound" in f.message for f in doubts] == [True] * (environment is rates)


def test_a_model_takes_the_result_of_estimate_rates():
    rates = mb.estimate_rates(TABLE)
    model = mb.Model("y ~ x1", TABLE, rates)
    assert model.rates_fit is rates
    assert "from these rows" in repr(model)
    assert model.fit_gls().beta.equals(mb.Model("y ~ x1", TABLE).fit_gls().beta)
    assert "from other rows" in repr(mb.Model("y ~ x1", TABLE[:100], rates))


def test_a_rate_that_cannot_be_told_from_zero_is_not_ok():
    tables = [quietly(mb.estimate_rates, simulated(300, seed)).summary() for seed in range(8)]
    table = pd.concat(tables)
    assert (table.query("status == 'ok'").eval("upper / lower") < 400).all()
    vague = table.query("status == 'imprecise'")
    assert len(vague)
    assert (vague["lower"] == 0).all()
    assert (vague["upper"] < 1).all()


def test_checks_survive_importance_weights_that_collapse(tmp_path):
    data = mb.datasets.simulate_paper(20, 5)
    fit = laplace(mb.Model(FORMULA, data, ENV), draws=1000)
    assert {"sampler", "influence"} <= {f.check for f in fit.diagnose() if f.status == "warning"}
    assert "could not be run" not in " ".join(map(str, fit.diagnose()))
    with pytest.warns(mb.MMLRWarning, match="LOO is unreliable"):
        assert np.isfinite(fit.loo().elpd)
    assert fit.prior_sensitivity().shape == (10, 3)
    assert fit.plot_sigma().axes


def fail(*args, **options):
    raise ValueError("broken")


@pytest.mark.parametrize(
    "target",
    [
        "mmlr_bayes.checks.survey.mean_solution",
        "mmlr_bayes.results.row_draws.predictive_draws",
        "mmlr_bayes.checks.replicates.smooth_weights",
        "mmlr_bayes.plots.forest.plot_forest",
        "mmlr_bayes.results.fit.split_variance",
    ],
)
@pytest.mark.crashing
def test_a_failed_check_or_plot_never_costs_the_fit(target, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(target, fail)
    TABLE.to_csv("data.csv", index=False)
    options = ["--method", "laplace", "--draws", "100", "--seed", "1", "--out", "out"]
    assert main(["fit", "data.csv", "--formula", "y ~ x1", *options]) == 0
    assert "ValueError: broken" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert quietly(lambda: mb.load("out/fit.nc").idata)["posterior"]["beta"].shape == (1, 100, 2, 2)


@pytest.mark.parametrize("method", ["gls", "mle", "laplace"])
def test_the_command_says_each_warning_once_with_its_flags(method, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE[:60].assign(y=TABLE["y"] ** 3).to_csv("data.csv", index=False)
    (WEATHER.rates / 1000).to_csv("slow.csv")
    for rates in (["--rates", "slow.csv", "--likelihood", "moments"], []):
        main(["fit", "data.csv", "--formula", "y ~ 1", "--method", method, "--seed", "1", *rates])
        text = " ".join("".join(capsys.readouterr()).split())
        assert not re.search(r"[a-z]=|[a-z]\(\)", text)
        for phrase in ("far too short", "too far from normal", "collapsed", "no upper bound"):
            assert text.count(phrase) <= 1
        assert ("far too short" in text) == ("slow.csv" in rates)


def test_predictions_reach_a_code_page_stream_whole(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    gls("y ~ x1").save("fit.nc")
    TABLE[:3].assign(city="Rīga").to_csv("new.csv", index=False)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["predict", "fit.nc", "new.csv"]) == 0
    assert list(pd.read_csv(io.BytesIO(stream.buffer.getvalue()))["city"]) == ["Rīga"] * 3


@pytest.mark.parametrize("out", [[], ["--out", "out"]])
def test_findings_name_no_flag_that_is_given_and_the_report_is_not_sent_to_itself(out):
    command = ["fit", "data.csv", "--formula", "y ~ 1", "--method", "laplace", *out]
    options = make_parser().parse_args(command)
    assert Flags(options)("Use ⟦fit('robust')⟧.") == "Use --likelihood robust."
    for call in ("plot_predictive() and plot_residuals()", "plot_residuals()", "rates.plot()"):
        printed, page = (
            Flags(options, in_report=inside)(f"See ⟦{call}⟧.") for inside in (False, True)
        )
        assert "()" not in printed
        assert ("--out" in printed) == (not out)
        assert not out or (page.endswith("below.") and "report" not in page)


def test_a_robust_fit_is_not_told_to_be_robust():
    rows = series(1, 40, 30, lognormal(1.5)).assign(y=lambda rows: rows["y"].clip(0.1) ** 1.5)
    post = laplace(mb.Model("y ~ 1", rows, groups="unit"), likelihood="robust")
    warnings = [finding for finding in quietly(post.diagnose) if finding.status == "warning"]
    assert {"memory", "calibration"} <= {finding.check for finding in warnings}
    assert "robust" not in " ".join(map(str, warnings))
