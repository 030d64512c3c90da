import pytest

from support.cases.logs import recipes


@pytest.fixture(scope="session")
def logs(tmp_path_factory):
    return recipes(tmp_path_factory.getbasetemp())
