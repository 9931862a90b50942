import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.cli.wording import Flags
from tests.support.awkward import P, run
from tests.support.helpers import TABLE, WEATHER, gls, quietly
from tests.support.schemes import DEAD

pytestmark = pytest.mark.usefixtures("unrendered")


def test_a_log_that_goes_on_after_death_on_the_command_line(capsys, monkeypatch):
    monkeypatch.setattr("mmlr_bayes.cli.commands.render_report", lambda *parts: str(parts[2]))
    data = P.assign(y=P["y"].abs())
    visits = [
        data.assign(time=0, state=data["start"], y=0),
        data.assign(time=data["duration"], state=data["end"]),
        data[data["end"] == "dead"].assign(time=5, state="dead"),
    ]
    pd.concat(visits)[["id", "time", "state", "y"]].to_csv("log.csv", index=False)
    assert run(capsys, "intervals log.csv --unit id --total y --out rows.csv") == (0, "")
    command = "fit rows.csv --formula y~1 --method gls --exact-entry dead --out out"
    status, text = run(capsys, command)
    assert (status, "--allowed overrides" in text, "sets aside" in text) == (0, True, True)
    assert "sets aside" in Path("out/report.html").read_text(encoding="utf-8")
    assert_allclose(
        mb.load("out/fit.nc").beta, quietly(mb.Model("y ~ 1", data, **DEAD).fit_gls).beta
    )
    assert run(capsys, "predict out/fit.nc rows.csv --out new.csv") == (0, "")
    assert not pd.read_csv("new.csv").query("start == 'dead'")["upper"].any()
    Path("odd.csv").write_text("duration,start\n1,wel\n")
    assert run(capsys, "predict out/fit.nc odd.csv")[1].endswith("'well'? Correct the data.\n")


@pytest.mark.parametrize(
    "times", [45320 + np.arange(4), 1_706_486_400 + 86_400 * np.arange(4), 20240130 + np.arange(2)]
)
def test_advice_on_date_numbers_can_be_followed(times, capsys):
    command, log = "intervals log.csv --out rows.csv --time-unit", pd.DataFrame({"time": times})
    log.assign(state="a").to_csv("log.csv", index=False)
    _, text = run(capsys, f"{command} hours")
    assert not re.search(r"pandas|Python|--unit|=", text)
    if accepted := re.search(r"To accept that, pass --time-unit '(\w+)'", text):
        assert run(capsys, f"{command} {accepted[1]}") == (0, "")
    example = re.search(r"as dates, such as ([\d :-]+)", text)[1]
    Path("log.csv").write_text(f"time,state\n{example},a\n{example.replace('31', '30')},a\n")
    assert run(capsys, f"{command} hours") == (0, "")
    assert pd.read_csv("rows.csv")["duration"].tolist() == [24]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exact-entry Dead", "error: --exact-entry names 'Dead'"),
        ("--inactive end=3", "--inactive names 'end=3'"),
        ("--allowed well:Ill,ill:dead", "Did you mean 'ill'? If it is a state of its own, list"),
        ("--states well,ill", "lacks: 'dead'"),
        ("--rates short.csv", "Mend the line."),
        ("--rates steps.csv", "leave out --rates"),
    ],
)
def test_errors_are_in_the_commands_words(flags, message, capsys):
    P.to_csv("data.csv", index=False)
    Path("short.csv").write_text("from,a,b\na,0,1\nb,1\n")
    Path("steps.csv").write_text("0.9,0.1\n0.2,0.8\n")
    status, text = run(capsys, f"fit data.csv --formula y~1 --method gls {flags}")
    assert (status, message in text) == (2, True), text


def fail(*args, **options):
    raise ValueError("broken")


@pytest.mark.parametrize(
    "target",
    [
        "mmlr_bayes.checks.survey.mean_solution",
        "mmlr_bayes.results.row_draws.predictive_draws",
        "mmlr_bayes.checks.replicates.smooth_weights",
        "mmlr_bayes.plots.forest.plot_forest",
        "mmlr_bayes.results.fitted.split_variance",
    ],
)
@pytest.mark.crashing
def test_a_failed_check_or_plot_never_costs_the_fit(target, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(target, fail)
    TABLE.to_csv("data.csv", index=False)
    options = ["--method", "laplace", "--draws", "100", "--seed", "1", "--out", "out"]
    assert main(["fit", "data.csv", "--formula", "y ~ x1", *options]) == 0
    assert "ValueError: broken" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert quietly(lambda: mb.load("out/fit.nc").idata)["posterior"]["beta"].shape == (1, 100, 2, 2)


@pytest.mark.parametrize("method", ["gls", "mle", "laplace"])
def test_the_command_says_each_warning_once_with_its_flags(method, capsys):
    TABLE[:60].assign(y=TABLE["y"] ** 3).to_csv("data.csv", index=False)
    (WEATHER.rates / 1000).to_csv("slow.csv")
    for rates in (["--rates", "slow.csv", "--likelihood", "moments"], []):
        main(["fit", "data.csv", "--formula", "y ~ 1", "--method", method, "--seed", "1", *rates])
        text = " ".join("".join(capsys.readouterr()).split())
        assert not re.search(r"[a-z]=|[a-z]\(\)", text)
        for phrase in ("far too short", "too far from normal", "collapsed", "no upper bound"):
            assert text.count(phrase) <= 1
        assert ("far too short" in text) == ("slow.csv" in rates)


def test_predictions_reach_a_code_page_stream_whole(monkeypatch):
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
