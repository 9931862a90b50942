"""Programs keep working: what was released may gain options, and nothing else may change."""

import json

import pytest

from tests.support.helpers import DATA, quietly
from tests.support.surface import surface

RELEASED = json.loads((DATA / "surface.json").read_text())


def breaks(old, new):
    if isinstance(old, dict):
        return old["form"] != new["form"] or not set(old["choices"]) <= set(new["choices"])
    positional = [
        parameter for parameter in old if parameter[1] in {"POSITIONAL_OR_KEYWORD", "FIELD"}
    ]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] != positional
        or any(parameter not in new for parameter in old)
        or any(default == "required" or kind == "FIELD" for _, kind, default in added)
    )


def test_the_released_surface_stands():
    today = quietly(surface)
    assert [
        name for name, old in RELEASED.items() if name not in today or breaks(old, today[name])
    ] == []
    commands = {name.split(" --")[0] for name in RELEASED}
    added = [name for name in today.keys() - RELEASED.keys() if name.split(" --")[0] in commands]
    assert [name for name in added if today[name]["form"][2]] == []  # No new flag is required.


@pytest.mark.parametrize(
    "change",
    [
        lambda old: old[::-1],
        lambda old: old[:-1],
        lambda old: [*old, ["extra", "KEYWORD_ONLY", "required"]],
        lambda old: [*old[:-1], [*old[-1][:2], "'other'"]],
    ],
)
def test_a_break_would_be_seen(change):
    old = RELEASED["Model.fit"]
    assert breaks(old, change(old))
    assert not breaks(old, [*old, ["extra", "KEYWORD_ONLY", "None"]])
