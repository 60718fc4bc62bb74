"""Each test runs once for each folder in releases/. record.py says how to add one."""

import pytest

from tests.compat.release import RELEASES, Release


@pytest.fixture(scope="module", params=sorted(p.name for p in RELEASES.iterdir() if p.is_dir()))
def release(request, tmp_path_factory):
    return Release(request.param, tmp_path_factory.mktemp(request.param))
