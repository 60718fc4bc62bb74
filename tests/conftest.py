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
