from tests.front.conftest import module_origin, origin  # noqa: F401
