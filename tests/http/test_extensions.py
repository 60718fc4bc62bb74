"""The tests that need an extension skip without it. For root, this one then fails."""

import pytest

from mpproxy.http import codec, h2
from mpproxy.system import extensions
from tests.support.skips import skip_unless_root


@pytest.mark.skipif(extensions.ARE_OFF, reason="the extensions are switched off")
def test_the_extensions_are_in_use():
    if not (codec.IS_COMPILED and h2.IS_AVAILABLE):
        skip_unless_root("the compiled codec or the binding of libnghttp2 has not been built")
