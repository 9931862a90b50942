import pytest
from matplotlib.figure import Figure


@pytest.fixture
def unrendered(request, monkeypatch):
    """Build a report's figures without turning them into pixels, which takes most of its time."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
