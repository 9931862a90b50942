import pytest
from hypothesis import HealthCheck, settings

from helpers import REFERENCE_PRIORS, paper_model

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def post600():
    """Every default. Warnings are errors, so this fit must give none."""
    return paper_model(600).fit(seed=1, progressbar=False)


@pytest.fixture(scope="session")
def post15():
    return paper_model(priors=REFERENCE_PRIORS).fit(seed=1, progressbar=False)
