import fringetrack.pipeline  # noqa: F401 (one BLAS thread, set before numpy loads)

# isort: split
import pytest
from hypothesis import HealthCheck, settings

from commands import fringetrack as run

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's folder, with archive/ and results/. Tests that change it work on a copy."""
    folder = tmp_path_factory.mktemp("demo")
    run("demo", folder)
    return folder
