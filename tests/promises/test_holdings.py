import json

from tests.support.helpers import DATA, quietly
from tests.support.holdings import holdings
from tests.support.marks import nuts

# All that any release's results held.
RELEASED = json.loads((DATA / "holdings.json").read_text())
# These misled ArviZ. docs/upgrading.md says what to use instead.
WITHDRAWN = {
    "robust": ("log_likelihood/",),
    "estimated": ("log_likelihood/",),
    "explicit": tuple(
        f"sample_stats/{x}" for x in ("energy", "n_steps", "step_size", "tree_depth")
    ),
}


@nuts
def test_results_hold_what_they_held():
    today = quietly(holdings)
    for name, held in RELEASED.items():
        kept = [item for item in held if not item.startswith(WITHDRAWN.get(name.split(".")[0], ()))]
        assert set(kept) <= set(today[name]), name
        for kind in ("column", "row"):  # Programs take these by position, too.
            ordered = [item for item in kept if item.startswith(kind)]
            assert [item for item in today[name] if item in ordered] == ordered, name
