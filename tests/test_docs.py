"""Run the examples of the README and the docs, each page as one script."""

import re
import shlex
import warnings
from pathlib import Path

import pytest

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from mmlr_bayes.data.formula.safety import ALLOWED

from helpers import nuts

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    pytest.param(page, id=page.name, marks=[nuts] * (page.name == "README.md"))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "LOO is unreliable")
                exec(compile(code, page.name, "exec"), names)
        for arguments in re.findall(r"^mmlr-bayes (.*)", code, re.MULTILINE):
            assert main(shlex.split(arguments)) == 0


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(mb.__all__) - set(re.findall(r":: mmlr_bayes\.(\w+)", page)) == {"__version__"}


def test_the_allowed_transforms_are_listed():
    page = (ROOT / "docs" / "storage.md").read_text(encoding="utf-8")
    assert {name.split(".")[-1] for name in ALLOWED} <= set(re.findall(r"`(\w+)`", page))
