import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.errors import collect_warnings
from tests.support import rates as of_rates
from tests.support.families import BETA, SIGMA
from tests.support.helpers import WEATHER, shocked
from tests.support.levels import NAMED, ROWS
from tests.support.lumps import assert_near
from tests.support.marks import slow, statistical
from tests.support.panels import LEVELLED, accounts, newcomers
from tests.support.rates import PAIRS, copied
from tests.support.schemes import patients, rates_of
from tests.support.stays import lognormal, series
from tests.support.steps import DRIFTS, SURGERY, step_rows

pytestmark = pytest.mark.usefixtures("unrendered")


@slow
def test_a_study_and_the_command_line(capsys):
    options = {"sizes": [200], "replicates": 3, "seed": 1, "progressbar": False, "family": "gamma"}
    table = mb.study(WEATHER, BETA, SIGMA, **options).table
    assert (list(table["estimator"]), table["failed"].sum()) == (["mle_exact"], 0)
    assert table["rmse"][0] < 0.2
    with pytest.raises(mb.InputError, match=r"'gls'.*Use 'robust'"):
        mb.study(WEATHER, BETA, SIGMA, estimators=["gls"], **options)
    WEATHER.rates.to_csv("rates.csv")
    pd.DataFrame(BETA, ["Intercept", "x1"], WEATHER.states).to_csv("beta.csv")
    common = ["--rates", "rates.csv", "--family", "poisson", "--seed", "1", "--out"]
    assert main(["simulate", "--beta", "beta.csv", "--rows", "200", *common, "data.csv"]) == 0
    assert (
        main(["fit", "data.csv", "--formula", "y ~ x1", "--method", "laplace", *common, "out"]) == 0
    )
    assert re.search(
        r"effect\[wet\].*beta\[x1, wet\].*log scale", capsys.readouterr().out, re.DOTALL
    )
    assert "not drawn" not in Path("out/report.html").read_text(encoding="utf-8")


@slow
def test_fresh_starts_on_the_command_line(capsys):
    newcomers(1, "machines", 600).to_csv("rows.csv", index=False)
    fit = "fit rows.csv --formula y~1 --method gls --phases 2 --unit id --time time --out out"
    assert not main([*fit.split(), "--fresh-start"])
    for flags, said in (([], True), (["--no-fresh-start"], False)):
        capsys.readouterr()
        assert not main(["forecast", "out/fit.nc", "rows.csv", "--horizon", "3", *flags])
        assert ("as a stay begins" in " ".join(capsys.readouterr().out.split())) == said


def test_levels_on_the_command_line(tmp_path, capsys):
    NAMED.assign(id=NAMED["id"].replace("shop 0", "=<b>$x$")).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", LEVELLED, "--method", "gls", "--out", "out"]
    assert not main([*fit[:-2], "--validate", "--folds", "2"])
    assert "use --validate time." in " ".join(capsys.readouterr().out.split())
    assert not main([*fit, "--validate", "time", "--unit", "id", "--time", "time"])
    assert "spread[id]" in capsys.readouterr().out
    assert len(mb.read_table("out/levels.csv")) == 30
    assert "'=<b>" in (tmp_path / "out/levels.csv").read_text()
    page = (tmp_path / "out/report.html").read_text()
    assert ("<h2>Levels</h2>" in page, "not drawn" in page) == (True, False)
    assert not main(["predict", "out/fit.nc", "rows.csv", "--out", "new.csv"])
    assert mb.read_table("new.csv").eval("y - mean").std(skipna=False) < 2
    assert not main(["forecast", "out/fit.nc", "rows.csv", "--horizon", "2"])
    pd.DataFrame([[0, 0.3], [0.5, 0]]).to_csv("rates.csv", index=False, header=False)
    pd.DataFrame([[5, 8], [0, 1]]).to_csv("beta.csv", index=False, header=False)
    ROWS[["id", "x"]].to_csv("ids.csv", index=False)
    flags = "simulate --rates rates.csv --beta beta.csv --data ids.csv --spread 2 --out made.csv"
    assert not main([*flags.split(), "--formula", LEVELLED])
    assert mb.read_table("made.csv")["level_id"].nunique() == 30


@statistical
def test_the_command_line_simulates_and_fits_lumps(tmp_path, capsys):
    WEATHER.rates.to_csv("rates.csv")
    pd.DataFrame([[1, 5]], ["Intercept"], WEATHER.states).to_csv("beta.csv")
    simulate = ["simulate", "--rates", "rates.csv", "--beta", "beta.csv", "--seed", "1"]
    assert main([*simulate, "--rows", "6000", "--lumps", "dry:wet=9", "--out", "rows.csv"]) == 0
    fit = ["fit", "rows.csv", "--formula", "y ~ 1", "--rates", "rates.csv", "--method", "gls"]
    assert main(fit) == 0
    assert re.search(r"with:\s+--lumps\s+'dry':'wet'", capsys.readouterr().out)
    assert main([*fit, "--lumps", "dry:wet", "--out", "out"]) == 0
    assert_near(mb.load("out/fit.nc").lumps(), 9)
    assert "The lumps" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@statistical
def test_the_command_line_fits_phases(tmp_path, capsys):
    table = series(5, 20, 15, lognormal(1.5))
    table.iloc[::-1].to_csv("rows.csv", index=False)
    command = [
        "fit",
        "rows.csv",
        "--formula",
        "y ~ 1",
        "--phases",
        "2",
        "--unit",
        "unit",
        "--time",
        "time",
    ]
    assert main([*command, "--method", "gls", "--out", "out"]) == 0
    assert "stay_cv" in capsys.readouterr().out
    assert "seen and expected" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert mb.load("out/fit.nc").rates_fit.summary()["stay_cv"].max() > 1.2
    assert main(command) == 2
    assert "Use --likelihood robust or --method gls." in capsys.readouterr().err


def test_periods_on_the_command_line(tmp_path, capsys):
    assert not main(
        ["simulate", "--rows", "50", "--seed", "1", "--out", "made.csv", "--period", "1"]
    )
    assert not (mb.read_table("made.csv")["sojourn_0"] % 1).any()
    accounts(1, 1).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls"]
    assert not main([*fit, "--period", "1", "--out", "out"])
    assert "periods of 1" in capsys.readouterr().out
    assert "not drawn" not in (tmp_path / "out/report.html").read_text()


@statistical
def test_the_command_advises_a_period(capsys):
    accounts(1, 1).to_csv("rows.csv", index=False)
    assert not main(["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls"])
    assert "\n    --period 1" in capsys.readouterr().out


def test_priors_and_covariates_of_the_rates_on_the_command_line(capsys):
    data = copied(of_rates.ROWS[:100].assign(a=np.resize([0, 1, 2], 100)), 2)
    data.to_csv("rows.csv", index=False)
    common = ["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls", "--groups", "day"]
    flags = ["--covariates", "dry:wet=~ a", "--covariates", "wet:dry=~ I(a == 1)", "--priors"]
    flags += ["dry:wet=Gamma(alpha=3, beta=5)", "--priors", "slopes=Normal(sigma=0.5)"]
    assert main([*common, *flags, "--out", "out"]) == 0
    priors = {PAIRS[0]: mb.Prior("Gamma", alpha=3, beta=5), "slopes": mb.Prior("Normal", sigma=0.5)}
    formulas = {PAIRS[0]: "~ a", PAIRS[1]: "~ I(a == 1)"}
    expected = mb.estimate_rates(data, covariates=formulas, priors=priors, groups="day")
    assert repr(mb.load("out/fit.nc").rates_fit) == repr(expected)
    assert main([*common, "--priors", "weak"]) == 0
    assert "with priors" in capsys.readouterr().out
    for bad in (
        ["--priors", "dry:wet=0.3"],
        ["--priors", "flat"],
        [*flags[:2], "--covariates", "~ a"],
    ):
        assert main([*common, *bad]) == 2
        assert bad[0] in capsys.readouterr().err


def test_groups_and_the_automatic_choice_on_the_command_line(tmp_path, capsys):
    shocked(1).to_csv("data.csv", index=False)
    options = ["--groups", "day", "--likelihood", "auto", "--method", "laplace", "--seed", "1"]
    assert main(["fit", "data.csv", "--formula", "y ~ x1", *options, "--out", "out"]) == 0
    assert "50 groups" in capsys.readouterr().out
    with collect_warnings():
        assert mb.load("out/fit.nc").likelihood == "robust"
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.index("<h2>Effects") == page.index("<h2>")
    assert "not drawn" not in page


@slow
@pytest.mark.parametrize("labels", [{}, {"well": 1, "ill": 2, "dead": 3, "alive": 99}])
def test_a_log_reaches_a_report_without_python(labels, tmp_path, capsys):
    rows = patients(240, 1, slope=0.6, family="gamma")
    visits = [
        rows.assign(time=0, state=rows["start"], cost=0),
        rows.assign(time=rows["duration"], state=rows["end"], cost=rows["y"]),
    ]
    log = pd.concat(visits).rename_axis("patient")[["time", "state", "cost", "age", "x1"]]
    log.assign(state=[labels.get(state, state) for state in log["state"]]).to_csv("log.csv")
    well, ill, dead, alive = (labels.get(name, name) for name in ("well", "ill", "dead", "alive"))
    commands = (
        "intervals log.csv --unit patient --total cost --keep age,x1 --out rows.csv",
        f"fit rows.csv --formula y~x1 --family gamma --method mle --exact-entry {dead} "
        f"--censored {alive}={well},{ill} --covariates ~age --out out "
        f"--allowed {well}:{ill},{ill}:{well},{well}:{dead},{ill}:{dead}",
        "predict out/fit.nc rows.csv --out predictions.csv",
    )
    assert [main(command.split()) for command in commands] == [0, 0, 0]
    expected = mb.Model(
        "y ~ x1", rows, rates_of(rows, covariates="~ age"), family="gamma"
    ).fit_mle()
    assert_allclose(mb.load("out/fit.nc").beta[[well, ill]], expected.beta, rtol=1e-4)
    assert "Rate ratios" in capsys.readouterr().out
    assert "not drawn" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_probabilities_given_and_estimated(capsys):
    SURGERY.to_csv("steps.csv")
    pd.DataFrame([DRIFTS], ["Intercept"], SURGERY.columns).to_csv("beta.csv")
    chain = ["--probabilities", "steps.csv", "--period", "2", "--inactive", "dead"]
    drawing = ["--beta", "beta.csv", "--start", "well", "--seed", "1", "--out", "drawn.csv"]
    assert main(["simulate", *chain, *drawing]) == 0
    assert (pd.read_csv("drawn.csv")["duration"] % 2 == 0).all()
    assert pd.read_csv("drawn.csv")["sojourn_surgery"].isin(range(0, 99, 2)).all()

    step_rows(SURGERY, 1).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--formula", "y ~ 1", "--method", "gls", "--inactive", "dead"]
    assert main([*fit, "--probabilities", "steps.csv"]) == 0
    assert "periods of 1" in capsys.readouterr().out
    assert main([*fit, "--period", "1", "--discrete"]) == 0
    assert "Probabilities for one period of 1" in capsys.readouterr().out
    assert main([*fit, "--rates", "steps.csv"]) == 2
    assert "name the file with --probabilities" in capsys.readouterr().err
    assert main([*fit, "--discrete"]) == 2
    assert "Pass --period 1" in capsys.readouterr().err
