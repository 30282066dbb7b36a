import pytest

from tests.archive.surveys import record_nights


@pytest.fixture(scope="session")
def nights(tmp_path_factory):
    record_nights(folder := tmp_path_factory.mktemp("nights"))
    return folder
