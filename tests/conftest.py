import pytest
from hypothesis import HealthCheck, settings

from skepi.datasets import load_measles, make_panel

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def measles():
    return load_measles()


@pytest.fixture
def panel():
    return make_panel(6, 60, random_state=0)
