import os
from contextlib import ExitStack

import pytest
from hypothesis import settings

from mpproxy.lab.testbed.loopback import Loopback, Server, free_port
from mpproxy.lab.testbed.namespaces import MODULE
from tests.support.files import ROOT
from tests.support.mbox import Mbox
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


@pytest.fixture(scope="module")
def module_mbox(request, module_origin):
    """With the module's SITE_SETTINGS and SETTINGS."""
    site, settings = (getattr(request.module, name, {}) for name in ("SITE_SETTINGS", "SETTINGS"))
    with Mbox(module_origin, site, **settings) as mbox:
        yield mbox


@pytest.fixture
def mbox(module_mbox, origin):
    return module_mbox


@pytest.fixture(scope="module")
def shop(request):
    with ExitStack() as stack:
        bed, port = Loopback(stack), free_port()
        command = *MODULE, "tests.support.shop", str(port), str(bed.folder)
        Server(bed.place, bed.folder / "shop.log", port, *command, cwd=request.config.rootpath)
        yield f"http://127.0.0.1:{port}"


@pytest.hookimpl(tryfirst=True)  # Before `-m` chooses by the marks.
def pytest_collection_modifyitems(items):
    for item in items:
        if "module_origin" in item.fixturenames or "end_to_end" in item.path.parts:
            item.add_marker(pytest.mark.network)
    # The longest files go first, so that no worker is left alone with one at the end.
    places = {"end_to_end": 0, "lab": 0, "core": 1, "gate": 1, "net": 1, "peers": 1, "proxy": 1}
    items.sort(key=lambda item: places.get(item.path.relative_to(ROOT).parts[1], 2))
