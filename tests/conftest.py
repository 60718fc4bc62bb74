import os

import pytest
from hypothesis import settings

from tests.support.wire import Origin

# No test trusts a public authority, and reading them all is a tenth of each daemon's start.
os.environ["SSL_CERT_FILE"] = os.devnull

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def module_origin():
    with Origin() as origin:
        yield origin


@pytest.fixture
def origin(module_origin):
    module_origin.reset()
    return module_origin


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    places = {"system": 0, "front": 1, "peers": 1}
    items.sort(key=lambda item: places.get(item.path.parent.name, 2))
