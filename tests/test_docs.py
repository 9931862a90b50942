"""Run the README, and hold the docs to the code. `make docs` runs the guide's examples."""

import inspect
import pkgutil
import re
import runpy

import pytest

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import CHECKS
from mmlr_bayes.formulas.safety import ALLOWED
from tests.support.helpers import ROOT, paper_model
from tests.support.marks import nuts, statistical

API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
# PyMC calls these, and users do not.
HOOKS = {"dist", "rv_op", "support_point", "step"}


@nuts
def test_the_readme_runs(readme):
    # Over data sets, these have standard deviations of 1.2 and 0.1.
    assert 12 < readme["gls"].sigma < 40
    assert 0.3 < readme["post"].sigma < 2.5
    assert readme["gls"].summary().equals(paper_model(600).fit_gls().summary())


@statistical
@nuts
def test_the_readme_states_the_right_sigmas(readme):
    for name, stated in (("gls", 23), ("post", 1)):
        sigma = readme[name].summary().loc["sigma"]
        assert abs(sigma["estimate"] - stated) < 4 * sigma["sd"] < 0.8 * stated


def test_the_reference_lists_every_public_name():
    assert set(mb.__all__) - set(re.findall(r":: mmlr_bayes\.(\w+)", API)) == {"__version__"}


@pytest.mark.parametrize(
    "name",
    re.findall(r"auto(?:class|function|method|exception):: ([\w.]+)", API)
    + [f"mmlr_bayes.datasets.{name}" for name in mb.datasets.__all__],
)
def test_every_public_name_has_an_example(name):
    owner, _, last = name.rpartition(".")
    item = getattr(pkgutil.resolve_name(owner), last)
    methods = [
        member
        for key, member in vars(item).items()
        if inspect.isfunction(member) and not key.startswith("_") and key not in HOOKS
    ]
    assert [each for each in [item, *methods] if ">>>" not in each.__doc__] == []


def test_every_check_is_explained():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^### (\w+)$", page, re.MULTILINE)) == {c.name for c in CHECKS} | {
        "auto"
    }


def test_the_notebooks_show_no_paths_and_set_up_no_display():
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        text = path.read_text(encoding="utf-8")
        assert not re.search("site-packages|ipykernel_|formatwarning|set_option", text), path.name


def test_the_allowed_transforms_are_listed():
    page = (ROOT / "docs" / "storage.md").read_text(encoding="utf-8")
    assert {name.split(".")[-1] for name in ALLOWED} <= set(re.findall(r"`(\w+)`", page))


def test_every_figure_has_a_script_that_still_loads(monkeypatch):
    """The benchmarks are too slow to run here, and use inner names that may change under them."""
    page = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    scripts = set((ROOT / "benchmarks").glob("*.py")) - {ROOT / "benchmarks" / "common.py"}
    assert set(re.findall(r"`(\w+\.py)\b", page)) == {script.name for script in scripts}
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for script in scripts:
        runpy.run_path(str(script))
