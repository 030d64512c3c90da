import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    # This check stays: it fails a test of which too few examples reach the assertion.
    suppress_health_check=[check for check in HealthCheck if check is not HealthCheck.filter_too_much],
)
settings.load_profile("seeded")


def empty_design_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DPBLOCKS_CACHE", str(tmp_path_factory.mktemp("designs")))
        yield


# The first keeps the user's cache out of the tests. The second keeps one module's finer design from serving another.
session_cache = pytest.fixture(empty_design_cache, autouse=True, scope="session", name="session_cache")
module_cache = pytest.fixture(empty_design_cache, autouse=True, scope="module", name="module_cache")
