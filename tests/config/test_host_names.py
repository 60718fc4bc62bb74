import pytest

from mpproxy.config.schema.admin import FleetSettings
from mpproxy.config.values import parse_authority, parse_host, parse_origin, parse_site_name


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("faß.example", "xn--fa-hia.example"),
        ("βόλος.example", "xn--nxasmm1c.example"),
        ("example.ΒΌΛΟΣ", "example.xn--nxasmq6b"),
        ("\u0646\u0627\u0645\u0647\u200c\u0627\u06cc.example", "xn--mgba3gch31f060k.example"),
        ("Bu\u0308cher\u3002example\u3002", "xn--bcher-kva.example"),
        ("☃.example", "xn--n3h.example"),
        ("_a.bücher.example", "_a.xn--bcher-kva.example"),
        ("My_Host.r3---sn.example.", "my_host.r3---sn.example"),
        ("xn--fa-hia.example", "xn--fa-hia.example"),
    ],
)
def test_a_name_becomes_what_a_browser_sends(written, sent):
    assert parse_host(written) == sent
    assert parse_site_name(f"*.{written}") == f"*.{sent}"
    assert parse_origin(f"http://{written}:81").endpoint.host == sent
    assert parse_authority(written).host == sent
    if not written.isascii():
        redis = FleetSettings.model_validate({"redis": f"redis://:secret@{written}:1"}).redis
        assert redis.place.host.removesuffix(".") == sent


@pytest.mark.parametrize(
    "written",
    ["a\u200db.example", "\u0308a.example", "a\u05d0.example", "ü..example", "ü" * 60, "ü ü", ""],
)
def test_a_name_that_no_browser_can_visit_is_refused(written):
    with pytest.raises(ValueError, match="not a host name"):
        parse_host(written)
