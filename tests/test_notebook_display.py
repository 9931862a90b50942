"""What a notebook shows, without any set-up by its user."""

import subprocess
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mmlr_bayes._helpers.display import in_notebook, readable
from tests.support.helpers import paper_model


def shown(**columns):
    return in_notebook(readable(pd.DataFrame)(columns))


def test_a_table_shows_four_digits_and_stays_a_plain_frame():
    table = paper_model().fit_gls().effects()
    estimate = table["estimate"].iloc[-1]
    for form in in_notebook(table.tail(1)[["estimate"]]).values():
        assert f"{estimate:.4g}" in form
        assert f"{estimate:.6f}" not in form
    assert type(table) is pd.DataFrame
    assert in_notebook(pd.DataFrame({"mine": [1.23456]})) is None
    assert_frame_equal(pd.DataFrame(table.to_dict()).rename_axis("state"), table)


def test_a_narrow_interval_gets_the_digits_that_part_its_ends():
    text = shown(lower=[1000.2512, 3.0, 0.0], upper=[1000.2791, 3.0, 0.0])["text/plain"]
    assert "1000.251 1000.279" in text


def test_labels_stay_text():
    assert "&lt;b&gt;" in shown(**{"<b>": [1.0]})["text/html"]


@pytest.mark.parametrize("option", [("precision", 2), ("float_format", "{:.1f}".format)])
def test_the_users_own_format_is_left_alone(option):
    with pd.option_context(f"display.{option[0]}", option[1]):
        assert shown(a=[1.23456]) is None


def test_a_real_shell_shows_short_warnings_and_tables(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    cells = [
        "import warnings; from mmlr_bayes.errors import warn",
        "pass\nwarn('Shown.')",
        "warnings.filterwarnings('ignore', module='__main__'); warn('Hidden.')",
        "import pandas as pd; from mmlr_bayes._helpers.display import readable",
        "readable(pd.DataFrame)({'ours': [1 / 3]}).head()",
        "pd.DataFrame({'theirs': [2 / 3]})",
    ]
    script = (
        "from IPython import InteractiveShell\n"
        "shell = InteractiveShell.instance()\n"
        f"for cell in {cells}: shell.run_cell(cell, store_history=True).raise_error()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stderr.splitlines()[-1] == "Cell In[2]:2: MMLRWarning: Shown."
    assert " 0.3333\n" in done.stdout
    assert " 0.666667\n" in done.stdout
