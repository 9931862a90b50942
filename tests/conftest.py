import gc
import re

import pytest
from hypothesis import HealthCheck, settings

from tests.support.helpers import REFERENCE_PRIORS, ROOT, paper_model

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries leave a million objects, which the collector need not visit again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session")
def readme():
    """The names that the README's code leaves."""
    page = (ROOT / "README.md").read_text(encoding="utf-8")
    names = {}
    for code in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(compile(code, "README.md", "exec"), names)
    return names


@pytest.fixture(scope="session")
def post600(readme):
    """The posterior of `paper_model(600)`, with every default."""
    return readme["post"]


@pytest.fixture(scope="session")
def post15():
    return paper_model(priors=REFERENCE_PRIORS).fit(seed=1, progressbar=False)
