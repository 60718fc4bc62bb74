import pytest

from mpproxy.http.caching import privately
from mpproxy.http.codec import parse_response
from tests.support.wire import response

COOKIE, PRIVATE = b"Set-Cookie: a=1\r\n", b"Cache-Control: private\r\n"
NOW = 1_800_000_000


@pytest.mark.parametrize(
    ("fields", "added"),
    [
        ([], COOKIE + PRIVATE),
        (["Cache-Control: no-cache"], COOKIE + PRIVATE),
        (["Cache-Control: max-age=0", "Expires: 0"], COOKIE + PRIVATE),
        (['Cache-Control: private="a, private, b"'], COOKIE + PRIVATE),
        (["Cache-Control: Private, max-age=600"], COOKIE),
        (["Cache-Control: no-cache", "Cache-Control: no-store"], COOKIE),
        (["Expires: 0"], COOKIE + PRIVATE),
        (["Expires: Wed, 11 Jan 1984 05:00:00 GMT"], COOKIE + PRIVATE),
        (["Cache-Control: private", "CDN-Cache-Control: no-store"], COOKIE),
        (["Cache-Control: must-understand, no-store, max-age=600"], b""),
        (["Cache-Control: public"], b""),
        (["Cache-Control: max-age=600"], b""),
        (["Cache-Control: max-age=0, s-maxage=60"], b""),
        (["Expires: Thu, 01 Jan 2099 00:00:00 GMT"], b""),
        (["Cache-Control: private", "CDN-Cache-Control: max-age=60"], b""),
        (["Cache-Control: no-store", "Surrogate-Control: max-age=60"], b""),
    ],
)
def test_no_response_that_a_shared_cache_may_store_gets_a_cookie(fields, added):
    assert privately(parse_response(response(200, fields), "GET"), COOKIE, NOW) == added


def test_a_revalidation_gets_none():
    assert privately(parse_response(response(304), "GET"), COOKIE, NOW) == b""
