import pytest

from .common import run


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "done.nc"
    run(path)
    return path
