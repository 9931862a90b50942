import pandas as pd
import pytest

from mmlr_bayes.cli import main
from tests.support.forecasts import PATIENTS, trial_fit
from tests.support.marks import forecasts
from tests.support.trial import QUALITY

pytestmark = forecasts


def test_the_command_line(tmp_path, capsys):
    fit = trial_fit()
    fit.save("fit.nc")
    PATIENTS.assign(duration=2, treated=0).to_csv("new.csv", index=False)
    command = "forecast fit.nc new.csv --horizon 10 --discount 0.03 --advance age=1 --draws 100"
    more = "--scenario usual --scenario new:treated=1,start=Mild --values mild=1,severe=0.6"
    assert main(f"{command} {more} --out f.csv --plot f.png".split()) == 0
    assert "The difference from 'usual'" in capsys.readouterr().out
    scenarios = {"usual": {"treated": 0}, "new": {"treated": 1, "start": "mild"}}
    future = fit.forecast(
        PATIENTS, 10, discount=0.03, advance={"age": 1}, scenarios=scenarios, draws=100
    )
    table = pd.read_csv("f.csv")
    gaps = table[table["baseline"] == "usual"].set_index("quantity")[list(future.total())]
    assert gaps.loc["total"].to_numpy() == pytest.approx(future.total("usual").iloc[0])
    assert gaps.loc["values"].to_numpy() == pytest.approx(future.total("usual", QUALITY).iloc[0])
    assert (tmp_path / "f.png").read_bytes()[1:4] == b"PNG"
    for flags, message in {
        "--discount 3": "Did you mean 3%? Then write --discount 0.03",
        "--horizon -1": "cannot be negative",
        "--scenario a:agee=3": "Did you mean 'age'",
        "--scenario a --scenario a": "twice",
        "--baseline b": "not among the scenarios",
        "--out new.csv": "is an input",
    }.items():
        assert main(f"{command} {flags}".split()) == 2
        assert message in capsys.readouterr().err
    assert main(["predict", "fit.nc", "new.csv", "--interval", "mean", "--out", "p.csv"]) == 0
    expected = fit.predict(pd.read_csv("new.csv"), interval="mean")
    assert pd.read_csv("p.csv")[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
