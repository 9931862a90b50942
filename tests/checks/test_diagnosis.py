"""A diagnosis is read at a glance, and its remedies work in Python and on the command line."""

import ast
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks.advice import ORDER
from mmlr_bayes.checks.diagnosis import Diagnosis
from mmlr_bayes.checks.registry import CHECKS
from mmlr_bayes.cli import main
from mmlr_bayes.cli.arguments import make_parser
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.findings import note, ok, parts_of, warning
from mmlr_bayes.results.fit import fitted_of
from tests.support.assertions import assert_usually
from tests.support.helpers import TABLE, WEATHER, alarms, laplace, one_line, quietly
from tests.support.marks import statistical
from tests.support.stays import lognormal, series


def lumpy(seed):
    return mb.simulate(WEATHER, [[1, 6]], 1, n=2000, lumps={"wet": 8}, seed=seed)


def with_memory(seed):
    return series(seed, 60, 40, lognormal(1.5))


@statistical
@pytest.mark.parametrize(
    ("rows", "options", "check"),
    [
        (lumpy, {"environment": WEATHER}, "mean"),
        (lumpy, {"environment": mb.Environment(3 * WEATHER.rates)}, "rates"),
        (with_memory, {"unit": "unit", "time": "time", "groups": "unit"}, "memory"),
    ],
    ids=["lumps", "environment", "phases"],
)
def test_the_printed_step_runs_and_mends_its_warning(rows, options, check):
    def mended(seed):
        model = quietly(mb.Model, "y ~ 1", rows(seed), **options)
        instruction, code = repr(quietly(model.fit_gls).diagnose()).splitlines()[3:5]
        if check not in instruction:
            return False
        better = quietly(eval, code.strip(), {"model": model})
        return check not in alarms(quietly(better.fit_gls))

    assert_usually(mended)


@statistical
def test_the_commands_step_runs_too(capsys):
    lumpy(1).to_csv("data.csv", index=False)
    WEATHER.rates.to_csv("rates.csv")
    command = ["fit", "data.csv", "--formula", "y ~ 1", "--method", "gls", "--rates", "rates.csv"]
    assert main(command) == 0
    brief = capsys.readouterr().out
    flags = re.search(r"run the command again with:\n +(.*)", brief)[1]
    assert main([*command, "--details"]) == 0
    assert ("likeliest cause" in brief, "likeliest cause" in one_line(capsys.readouterr().out)) == (
        False,
        True,
    )
    assert main([*command, *shlex.split(flags)]) == 0
    assert "Lumps" in capsys.readouterr().out


@pytest.mark.parametrize(
    "remedy",
    [
        {"lumps": [("dry", "wet"), "dead"], "exact_entry": ["dead", "it's gone"]},
        {"formula": "y ~ x + I(1 / t)", "shared": ["x", "I(1 / t)"], "noise": "~ x"},
        {"allowed": [("a", "b"), ("b", "a")], "phases": 2, "priors": "weak", "covariates": "~ x"},
        {"blocks": 30, "covariates": "~ cycle(time, 'day')"},
        {"groups": ["site", "day"], "family": "gamma", "noise_by_state": True, "inactive": ["a"]},
    ],
)
def test_a_remedy_comes_back_from_its_flags(remedy):
    parser, command = make_parser(), ["fit", "data.csv"]
    command += [] if "formula" in remedy else ["--formula", "y ~ 1"]
    flags = Flags(parser.parse_args([*command, "--formula", "y ~ 1"][:4])).options(remedy)
    parsed = vars(parser.parse_args([*command, *shlex.split(flags)]))
    for name, value in remedy.items():
        listed = [list(pair) for pair in value] if name == "allowed" else value
        assert parsed[name] == ([value] if name in {"priors", "covariates"} else listed)


def test_every_option_that_a_message_marks_has_a_flag():
    parser = make_parser()
    commands = parser._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions}
    voice, named = Flags(parser.parse_args(["fit", "a.csv", "--formula", "y ~ 1"])), set()
    for path in Path(mb.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and path.name != "errors.py":
                marks = re.findall(r"⟦([a-z_]+)(?:=[^¦⟧]*)?(?:⟧|(?<==)$)", str(node.value))
                named |= {voice(f"⟦{name}=⟧") for name in marks}
    assert len(named) > 30
    assert named <= flags


def many_findings():
    long = "Something is the matter with these rows, and it takes most of a line to say so."
    checks = ORDER[ORDER.index("outliers") :][:8]
    warned = [warning(check, long, long, long, {"lumps": ["a"]}) for check in checks]
    return Diagnosis([*warned, *(note(c, long, long) for c in ORDER[:6]), ok("priors", long)])


def test_many_findings_take_eighteen_lines_and_details_has_them_all():
    diagnosis = many_findings()
    lines = repr(diagnosis).splitlines()
    assert (len(lines), max(map(len, lines)) <= 100) == (18, True)
    checks = "outliers, dependence, memory, rates, stays, speed, mean, levels"
    assert one_line("\n".join(lines[:2])) == f"Diagnosis: the effects may mislead ({checks})."
    assert lines[5] == "    model.update(lumps=['a'])"
    assert all(f"[{f.status}] {f.check}: {f}" in one_line(diagnosis.details()) for f in diagnosis)


def test_every_check_that_warns_has_its_place_in_the_order():
    assert {check.name for check in CHECKS} - set(ORDER) == {"noise"}


def test_the_page_gives_the_status_in_words_and_keeps_labels_as_text():
    label = "<b>wet</b>"
    rows = lumpy(1).replace({"start": {"wet": label}, "end": {"wet": label}})
    page = quietly(mb.Model("y ~ 1", rows).fit_gls).diagnose()._repr_html_()
    assert label not in page
    assert all(
        part in page for part in ("&lt;b&gt;wet", ">warning</span>", ">ok</span>", "<details")
    )


def test_results_give_each_headline_once_and_no_marks():
    post = laplace(mb.Model("y ~ 1", lumpy(1), WEATHER), likelihood="robust")
    finding = next(f for f in post.diagnose() if f[:2] == ("mean", "warning"))
    _, _, message, advice = finding
    assert message == f"{finding.headline} {finding.evidence}"
    for shown in (post, mb.compare(post, post), post.forecast(TABLE[:2], 3, draws=50)):
        for text in (one_line(shown), shown._repr_html_().replace("&#x27;", "'")):
            assert (text.count(finding.headline), finding.evidence in text) == (1, False)
    assert "⟦" not in "".join([advice, post.diagnose().details(), post.diagnose()._repr_html_()])


def test_a_saved_fit_keeps_its_remedies(tmp_path):
    post = laplace(mb.Model("y ~ 1", lumpy(1), WEATHER), likelihood="robust")
    post.save(tmp_path / "fit.nc")
    ours, loaded = (
        [parts_of(f) for f in fitted_of(fit).findings]
        for fit in (post, mb.load(tmp_path / "fit.nc"))
    )
    assert loaded == ours
    assert any(parts.remedy for parts in loaded)


@pytest.mark.parametrize(
    "labels", [pd.interval_range(0, 2), pd.date_range("2024-01-01", periods=2)]
)
def test_the_printed_step_runs_whatever_the_states_labels_are(labels):
    env = mb.Environment(WEATHER.rates.to_numpy(), list(labels))
    rows = mb.simulate(env, [[1, 6]], 1, n=2000, lumps={labels[1]: 40}, seed=1)
    model = mb.Model("y ~ 1", rows, env)
    code = re.search(r"model\.update\(lumps.*", str(quietly(model.fit_gls).diagnose()))[0]
    assert len(quietly(eval(code, {"model": model}).fit_gls).lumps()) == 1
