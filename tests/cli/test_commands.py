import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.cli.rates import read_rates
from mmlr_bayes.errors import collect_warnings
from tests.support.helpers import ENV, FORMULA, quietly, simulated
from tests.support.marks import nuts, slow

FIT = ["fit", "data.csv", "--formula", FORMULA]


@pytest.fixture(autouse=True)
def _files():
    simulated(150, 1, sigma=5).to_csv("data.csv", index=False)
    ENV.rates.to_csv("rates.csv")


@pytest.mark.parametrize(
    "method",
    ["gls", pytest.param("mle", marks=slow), "laplace", pytest.param("bayes", marks=[nuts, slow])],
)
def test_fit_writes_a_fit_a_summary_and_a_report(method, capsys):
    options = ["--rates", "rates.csv", "--method", method, "--draws", "200", "--seed", "1"]
    assert main([*FIT, *options, "--out", "a/b"]) == 0
    assert "Diagnosis" in capsys.readouterr().out
    assert sorted(os.listdir("a/b")) == ["fit.nc", "report.html", "summary.csv"]
    assert_allclose(pd.read_csv("a/b/summary.csv", index_col=0), mb.load("a/b/fit.nc").summary())
    page = Path("a/b/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") >= 3
    assert "href=" not in page


@pytest.mark.usefixtures("unrendered")
def test_simulate_fit_predict(capsys):
    assert main(["simulate", "--rows", "300", "--seed", "1", "--out", "data.csv"]) == 0
    assert main([*FIT, "--method", "gls", "--end", "END", "--out", "out"]) == 0
    out = capsys.readouterr().out
    parts = "Average drift", "Diagnosis", "Estimates with", "Rates estimated from 300 rows"
    assert sorted(parts, key=out.index) == list(parts)
    assert main(["predict", "out/fit.nc", "data.csv", "--prob", "0.9", "--out", "p.csv"]) == 0
    expected = mb.Model(FORMULA, pd.read_csv("data.csv")).fit_gls().predict(prob=0.9)
    assert_allclose(pd.read_csv("p.csv")[list(expected)], expected, rtol=1e-6)


def test_the_report_shows_a_warning_on_the_input_but_gives_the_printed_verdicts(
    capsys, monkeypatch
):
    monkeypatch.setattr("mmlr_bayes.cli.commands.render_report", lambda *parts: parts[2])
    simulated(300, 1, sigma=5).query("start != 1").to_csv("data.csv", index=False)
    assert main([*FIT, "--method", "gls", "--out", "out"]) == 0
    lines = capsys.readouterr().out.splitlines()
    verdicts = [
        line for line in lines if line.startswith(("Diagnosis", "Predictions", "Forecasts"))
    ]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert len(verdicts) == 3
    assert all(f"<strong>{verdict}</strong>" in page for verdict in verdicts)
    assert "<b>input:</b> No row starts in" in page


def test_names_stay_text():
    states = ["=1+1", "<script>$x^{$"]
    env = mb.Environment([[0, 0.3], [0.2, 0]], states)
    env.rates.to_csv("rates.csv")
    pd.DataFrame([[1, 5], [2, 0]], ["Intercept", "@x"], states).to_csv("beta.csv")
    simulate = "simulate --rates rates.csv --beta beta.csv --seed 1 --out data.csv"
    assert main(simulate.split()) == 0
    raw = pd.read_csv("data.csv")
    assert "'@x" in raw
    assert set(raw["start"]) == {"'=1+1", states[1]}
    fit = "fit data.csv --formula y~`@x` --rates rates.csv --method gls --out out"
    assert main(fit.split()) == 0
    rows = raw.rename(columns={"'@x": "x"}).replace("'=1+1", "=1+1")
    assert_allclose(mb.load("out/fit.nc").beta, mb.Model("y ~ x", rows, env).fit_gls().beta)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--formula", FORMULA], "absent.csv: The file cannot be opened"),
        (["fit", "data.csv", "--formula", "y ~ x9"], "no column 'x9'"),
        ([*FIT, "--end", "stop"], "--end none"),
        ([*FIT, "--rates", "data.csv"], "data.csv: rates must be a square"),
        ([*FIT, "--rates", "bare.csv", "--start", "one", "--end", "none"], "--states 1,2,3"),
        ([*FIT, "--rates", "rates.csv", "--noise-by-state"], "--likelihood 'moments'"),
        ([*FIT, "--out", "data.csv"], "not a writable folder"),
        ([*FIT, "--prob", "95"], "between 0 and 1"),
        (["predict", "data.csv", "data.csv"], "not a fit"),
        (["predict", "fit.nc", "data.csv", "--out", "data.csv"], "would be overwritten"),
        (["simulate", "--rates", "rates.csv"], "--beta"),
        (["simulate", "--out", "no/such.csv"], "folder does not exist"),
    ],
)
def test_bad_input_gives_one_message(arguments, message, capsys):
    pd.read_csv("data.csv").eval("one = start + 1").to_csv("data.csv", index=False)
    np.savetxt("bare.csv", ENV.rates, delimiter=",")
    assert main(arguments) == 2
    output = capsys.readouterr()
    assert output.err.count("\n") == 1
    assert message in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--version"], 0, mb.__version__),
        (["fit", "--help"], 0, "examples:"),
        (["fit"], 2, "required"),
    ],
)
def test_help_version_and_usage(arguments, status, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status
    assert text in "".join(capsys.readouterr())


@nuts
def test_demo(capsys):
    assert main(["demo", "--draws", "100"]) == 0
    assert "σ̂ = 30.5" in capsys.readouterr().out
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_while_sampling_leaves_nothing_behind():
    script = (
        "import pathlib, signal, sys, nutpie; from mmlr_bayes.cli import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sample = nutpie.sample\n"
        "def marked(*a, **k): run = sample(*a, **k); pathlib.Path('begun').touch(); return run\n"
        "marked.__wrapped__ = sample; nutpie.sample = marked; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, *FIT, "--draws", "200000", "--out", "out"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        while run.poll() is None and not Path("begun").exists():
            time.sleep(0.2)
        time.sleep(0.5)
        run.send_signal(signal.SIGINT)
        error = run.communicate()[1]
    assert run.returncode == 130
    assert "Traceback" not in error
    assert not Path("out").exists()
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)


def parsed(command):
    return make_parser().parse_args(command.split())


@pytest.mark.parametrize(
    ("command", "flag", "first", "second"),
    [
        ("fit d --formula f", "--allowed", "a:b", "b:a"),
        ("fit d --formula f", "--states", "a", "b,c"),
        ("fit d --formula f", "--exact-entry", "a", "b"),
        ("fit d --formula f", "--inactive", "a", "b"),
        ("fit d --formula f", "--lumps", "a", "a:b"),
        ("fit d --formula f", "--missing", "NA", "?"),
        ("intervals d", "--keep", "a", "b"),
        ("intervals d", "--regressors", "a", "b"),
        ("simulate", "--lumps", "a=1", "a:b=2"),
        ("forecast f d --horizon 1", "--values", "a=1", "b=2"),
    ],
)
def test_repeated_lists_add_up(command, flag, first, second):
    repeated = parsed(f"{command} {flag} {first} {flag} {second} {flag} {first}")
    assert repeated == parsed(f"{command} {flag} {first},{second}")


def test_no_flag_of_any_command_loses_a_value_silently():
    required = {"fit": "d", "intervals": "d", "predict": "f d", "forecast": "f d"}
    forms = [("1", "2"), ("a:b", "b:a"), ("a=1", "b=2")]
    for name, parser in make_parser()._subparsers._group_actions[0].choices.items():
        flags = [a for a in parser._actions if a.option_strings and a.nargs is None]
        for action in flags:
            others = [f"{a.option_strings[0]} 1" for a in flags if a.required and a is not action]
            command, flag = (
                " ".join([name, required.get(name, ""), *others]),
                *action.option_strings,
            )
            for pair in [list(action.choices)[:2]] if action.choices else forms:
                with suppress(SystemExit):
                    last = parsed(f"{command} {flag} {pair[1]}")
                    break
            else:
                pytest.fail(f"No value suits {flag}.")
            first, second = pair
            parsed(f"{command} {flag} {second} {flag} {second}")
            with collect_warnings() as messages:
                both = parsed(f"{command} {flag} {first} {flag} {second}")
            assert (both == last) == (f"{flag} takes one value" in "".join(messages)), flag
    with pytest.warns(mb.MMLRWarning, match="contradict"):
        parsed("intervals d --dayfirst --no-dayfirst")


def test_a_later_value_overrides_with_a_warning(capsys):
    assert main(["simulate", "--rows", "5", "--rows", "7", "--out", "rows.csv"]) == 0
    assert len(pd.read_csv("rows.csv")) == 7
    assert "warning: --rows takes one value" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("repeated", "single"),
    [
        ("--covariates ~x1 --covariates ~x2", "--covariates ~x1+x2"),
        ("--covariates 0:1=~x1 --covariates 0:1=~x2", "--covariates 0:1=~x1+x2"),
        ("--priors 0:1=LogNormal(mu=0) " * 2, "--priors 0:1=LogNormal(mu=0)"),
    ],
)
def test_repeated_formulas_and_priors(repeated, single):
    def rates(flags):
        options = parsed(f"fit d --formula f --priors weak --allowed 0:1,1:2,2:0 {flags}")
        model = vars(read_rates(options)[1])
        return quietly(mb.estimate_rates, pd.read_csv("data.csv"), **model).summary()

    assert rates(repeated).equals(rates(single))


@pytest.mark.parametrize(
    "command",
    [
        "fit data.csv --formula y~1 --censored u=0,1 --censored u=1,2",
        "simulate --lumps 0=1 --lumps 0=2",
        "simulate --lumps 0:1=1,0:1=2",
    ],
)
def test_a_name_with_two_values_is_refused(command, capsys):
    assert main(command.split()) == 2
    assert "twice, with different values" in capsys.readouterr().err


def test_a_baseline_that_cannot_be_fitted_is_mentioned(capsys, monkeypatch):
    fit_gls = mb.Model.fit_gls

    def without_baseline(model, weights=None):
        if weights is None:
            raise mb.InputError("Too few rows.")
        return fit_gls(model, weights)

    monkeypatch.setattr(mb.Model, "fit_gls", without_baseline)
    assert main([*FIT, "--rates", "rates.csv", "--method", "gls", "--weights", "variance"]) == 0
    assert "the comparison leaves it out. Too few rows." in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs a broken pipe")
def test_a_closed_output_gives_status_1():
    command = [sys.executable, "-m", "mmlr_bayes", "simulate"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.close()
        assert not run.stderr.read()
    assert run.returncode == 1
