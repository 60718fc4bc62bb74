import pytest

pytest.register_assert_rewrite("tests.apps.deployment", "tests.apps.floods", "tests.apps.guides")

from tests.apps.floods import calm, flooded  # noqa: E402


@pytest.fixture(params=[calm, flooded])
def conditions(request):
    """Runs the test twice. It enters `conditions(site, traffic)` for the part that counts."""
    return request.param
