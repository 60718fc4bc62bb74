import pytest

from tests.support.deployments import SourceAs


@pytest.fixture
def world(request, origin):
    """With the site's `source_as` as its parameter."""
    with SourceAs(origin, {"source_as": getattr(request, "param", {})}) as world:
        yield world
