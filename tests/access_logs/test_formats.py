import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.access_logs.clients import LoggedClients
from mpproxy.access_logs.formats import BadLine, LoggedEvent, LoggedRequest, parse_line
from mpproxy.core.senders.identity import PrefixLengths
from tests.support.log_lines import NOW, caddy, combined, event, own

CLIENT = "198.51.100.7"
TEXT = (
    "2025-06-15T15:06:40.000000Z [info     ] request                        "
    f"client='{CLIENT}' status=200 outcome='relayed' site='a.test' method='GET' path='/'"
)
CONSOLE = "2025/06/15 15:06:40.000\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t"
LINES = {
    combined(): None,
    f'{CLIENT} - - [15/Jun/2025:17:06:40 +0200] "GET /\\"x HTTP/1.0" 304 -': None,
    combined(user="a b [c"): None,
    combined(user='""'): None,
    "a.test:443 " + combined(): "a.test:443",
    "10.0.0.1:80 " + combined(): "10.0.0.1:80",
    "Jun 15 15:06:40 web nginx: " + combined(): None,
    caddy(NOW + 0.0, remote_ip=CLIENT): "a.test",
    caddy(NOW * 1000.0, remote_ip="10.0.0.1", client_ip=CLIENT): "a.test",
    caddy(str(NOW), "200", remote_ip=CLIENT): "a.test",
    caddy(NOW, 200.0, remote_ip=CLIENT): "a.test",
    caddy(NOW * 10**9, remote_addr=CLIENT): "a.test",
    caddy("2025-06-15T17:06:40.000+0200", remote_ip=CLIENT): "a.test",
    caddy("15/Jun/2025:15:06:40 +0000", remote_ip=CLIENT): "a.test",
    CONSOLE + caddy(None, remote_ip=CLIENT): "a.test",
    own(): "a.test",
    "Jun  5 15:06:40 web mpproxy[12]: " + own(): "a.test",
    json.dumps({"log": own() + "\n", "stream": "stderr"}): "a.test",
    TEXT: "a.test",
    TEXT.replace("request", "\x1b[1mrequest\x1b[0m"): "a.test",
}


@pytest.mark.parametrize(("line", "host"), LINES.items())
def test_every_format_gives_the_same_request(line, host):
    assert parse_line(line + "\r\n")[1:5] == (NOW, CLIENT, True, host)


@pytest.mark.parametrize("status", [101, 301, 302, 401, 404, 429, 499, 502])
def test_redirects_and_errors_were_not_served(status):
    assert not parse_line(combined(status=status)).was_served
    assert not parse_line(caddy(status=status)).was_served


def test_an_answer_of_the_mboxs_own_was_not_served():
    assert not parse_line(own(outcome="challenge")).was_served


def test_events_keep_their_site():
    name = "the origin is overloaded"
    text = f"2025-06-15T15:06:40Z [warning  ] {name}       site='a.test' limit=3"
    expected = LoggedEvent(NOW, name, "a.test")
    assert parse_line(text) == parse_line(event(name, site="a.test")) == expected


def test_a_client_cannot_forge_a_field():
    forged = combined("203.0.113.9", NOW - 1000)
    escaped = forged.replace('"', '\\"')
    for line in (combined(user=escaped, agent=escaped), f"{TEXT} user_agent='{forged}'"):
        assert parse_line(line)[1:3] == (NOW, CLIENT)
    assert parse_line(combined(agent='x\\" \\"203.0.113.9')).forwarded_for == ""


@pytest.mark.parametrize(
    "line",
    [
        "hello",
        combined()[:50],
        combined().replace("Jun", "Foo"),
        combined(at=0),
        caddy(float("nan")),
        caddy(10**400),
        caddy(status=[]),
        '{"a": 1}',
        '{"a":' * 10_000,
    ],
    ids=lambda line: line[:60],
)
def test_a_bad_line_is_refused(line):
    with pytest.raises(BadLine):
        parse_line(line)


def parse_or_refuse(line):
    with suppress(BadLine):
        if isinstance(parsed := parse_line(line), LoggedRequest):
            assert 0 < parsed.at_s < 2**32
            LoggedClients(PrefixLengths(), []).sender(parsed.client, parsed.forwarded_for)


@given(st.sampled_from(list(LINES)), st.integers(0, 200), st.integers(0, 20), st.text(max_size=8))
def test_a_damaged_line_raises_only_bad_line(line, at, length, patch):
    parse_or_refuse(line[:at] + patch + line[at + length :])


@given(
    st.sampled_from([own(), caddy(remote_ip=CLIENT)]),
    st.sampled_from(["ts", "timestamp", "status", "request", "client", "site", "event"]),
    st.recursive(
        st.none() | st.integers() | st.floats() | st.text(),
        lambda inner: (
            st.lists(inner, max_size=2)
            | st.dictionaries(st.sampled_from(["host", "headers", "client_ip"]), inner)
        ),
        max_leaves=4,
    ),
)
def test_a_field_of_any_type_raises_only_bad_line(line, name, value):
    parse_or_refuse(json.dumps(json.loads(line) | {name: value}))
