"""What a notebook shows, without any set-up by its user."""

import pickle
import subprocess
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mmlr_bayes as mb
from mmlr_bayes._helpers.display import readable
from tests.support.helpers import paper_model


def shown(**columns):
    table = readable(pd.DataFrame)(columns)
    return table._repr_mimebundle_(include=None, exclude=None)


def test_a_table_shows_four_digits_and_stays_a_plain_frame():
    table = paper_model().fit_gls().effects()
    estimate = table["estimate"].iloc[-1]
    for form in table._repr_mimebundle_().values():
        assert f"{estimate:.4g}" in form
        assert f"{estimate:.6f}" not in form
    assert type(table) is pd.DataFrame
    assert b"mmlr" not in pickle.dumps(table)
    assert_frame_equal(pd.DataFrame(table.to_dict()).rename_axis("state"), table)


def test_a_narrow_interval_gets_the_digits_that_part_its_ends():
    text = shown(lower=[1000.2512, 3.0, 0.0], upper=[1000.2791, 3.0, 0.0])["text/plain"]
    assert "1000.251 1000.279" in text


def test_labels_stay_text():
    assert "&lt;b&gt;" in shown(**{"<b>": [1.0]})["text/html"]


@pytest.mark.parametrize("option", [("precision", 2), ("float_format", "{:.1f}".format)])
def test_the_users_own_format_is_left_alone(option):
    with pd.option_context(f"display.{option[0]}", option[1]):
        assert shown(a=[1.23456]) == {}


def test_a_warning_names_the_cell_and_can_be_filtered(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    cells = [
        f"import warnings; from {mb.__name__}.errors import MMLRWarning, warn",
        "pass\nwarn('Shown.')",
        "warnings.filterwarnings('ignore', module='__main__'); warn('Hidden.')",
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
