"""The front end on loopback."""

import pytest

from tests.support.mbox import Mbox


@pytest.fixture(scope="module")
def module_mbox(request, module_origin):
    """With the module's SITE_SETTINGS and SETTINGS."""
    site, settings = (getattr(request.module, name, {}) for name in ("SITE_SETTINGS", "SETTINGS"))
    with Mbox(module_origin, site, **settings) as mbox:
        yield mbox


@pytest.fixture
def mbox(module_mbox, origin):
    return module_mbox
