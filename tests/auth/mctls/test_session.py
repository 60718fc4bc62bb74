"""The frames, the policy and the state machine of multi-context TLS, with real TLS in memory."""

import json
import time
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from itertools import takewhile

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.verification import Store
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import AdmissionRequest, AdmissionResponse
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.parts import BODY, Context, Part
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Head, Piece, Session
from mpproxy.client.trust import Trust
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.mctls import USUAL, MctlsTestbed
from mpproxy.net.tls import TlsSession
from mpproxy.pki.certificates import load_certificate
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.pki.pinning import modern_context
from tests.support.rpki import days

NOW, ID = time.time(), bytes(16)
LINE = [(b":method", b"POST"), (b":path", b"/private"), (b"Host", SITE.encode())]


@pytest.fixture(scope="module")
def world():
    with ExitStack() as stack:
        world = MctlsTestbed(stack)
        world.policy, world.trust = world.sign(), Trust(world.ca_file)
        world.inner = modern_context(is_server=True, protocol=frames.ALPN_INNER)
        load_certificate(world.cert_file, world.key_file, world.inner)
        yield world


def cut(data):
    while (found := frames.split(data))[0]:
        frame, data = found
        yield frame


def feed(session, said, now_s=NOW):
    said = cut(said) if isinstance(said, bytes) else said
    return [event for frame in said if (event := session.receive(frame, now_s))]


def pair(world, body=None, inner=None, policy=None, key=None, session_id=ID):
    """The last three are as the victim has them."""
    ours = replace(world.policy, request=USUAL | ({BODY: body} if body else {}))
    tls = TlsSession(world.trust.to_victim, SITE)
    client = Session(tls, [ours], world.mbox_key, ID, is_client=True)
    tls, key = TlsSession(inner or world.inner, None), key or world.mbox_key
    victim = Session(tls, [policy or ours], key, session_id, is_client=False)
    victim.greet(client.hello())
    for _ in range(2):
        feed(client, victim.output())
        feed(victim, client.output())
    assert client.is_confirmed and victim.is_confirmed
    return client, victim


def message(client, pieces, fields=()):
    said = b"".join(client.send_head(Head(FrameKind.HEAD, [*LINE, *fields])))
    for number, piece in enumerate(pieces, 1):
        said += client.send_body(piece, is_last=number == len(pieces))
    return list(cut(said))


def cause_of(action, *arguments, **options):
    with pytest.raises(ContextError) as caught:
        action(*arguments, **options)
    return caught.value.cause


FRAMES = st.builds(Frame, st.sampled_from(FrameKind), st.binary(max_size=40), st.integers(0, 9))
PIECES = st.lists(st.binary(min_size=1, max_size=30), min_size=1, max_size=4)
CONTEXTS = st.sampled_from([None, *Context])


@given(st.lists(FRAMES, max_size=5), st.integers(1, 20))
def test_frames_survive_any_segmentation(sent, step):
    wire, buffer, got = b"".join(frame.encode() for frame in sent), b"", []
    for at in range(0, len(wire), step):
        buffer += wire[at : at + step]
        while (found := frames.split(buffer))[0]:
            got.append(found[0])
            buffer = found[1]
    assert (got, buffer) == (sent, b"")


@given(st.binary(max_size=60) | st.lists(st.binary(max_size=5)).map(lambda s: frames.pack(*s)))
def test_parsers_raise_one_exception_and_take_one_spelling(data):
    for parse in (
        frames.split,
        AdmissionRequest.read,
        AdmissionResponse.read,
        ContextPolicy.decode,
    ):
        with suppress(ContextError):
            parse(data)
    with suppress(ContextError):
        Part.read(data, parts.HOST, USUAL)
    with suppress(ContextError):
        assert frames.pack(*frames.unpack(data)) == data


def test_a_large_frame_is_refused_by_its_header():
    assert cause_of(frames.split, Frame(FrameKind.DATA, bytes(200_000)).encode()[:8]) == "too_large"


@settings(max_examples=30)
@given(PIECES, CONTEXTS, st.booleans())
def test_messages_arrive_whole_and_only_visible_parts_show(world, pieces, context, is_large):
    client, victim = pair(world, context)
    pieces = [b"a secret body", *pieces, bytes(150_000 * is_large)]
    for _ in range(2):
        said = message(client, pieces, [(b"Cookie", b"a secret cookie")])
        head, *rest = feed(victim, said)
        assert (sorted(head.fields), head.changed) == (
            sorted([*LINE, (b"Cookie", b"a secret cookie")]),
            [],
        )
        assert b"".join(piece.data for piece in rest) == b"".join(pieces)
        assert [piece.is_last for piece in rest] == [False] * (len(rest) - 1) + [True]
        wire = b"".join(frame.payload for frame in said)
        shown = [
            text in wire for text in (SITE.encode(), b"secret body", b"secret cookie", b"/private")
        ]
        assert shown == [True, bool(context), False, False]


@settings(max_examples=300)
@given(PIECES, st.sampled_from([None, Context.READ]), st.data())
def test_whatever_the_mbox_does_only_a_true_prefix_is_delivered(world, pieces, context, data):
    client, victim = pair(world, context)
    honest = message(client, pieces)
    said, at = list(honest), data.draw(st.integers(0, len(honest) - 1))
    trick = data.draw(st.sampled_from(["drop", "repeat", "move", "flip", "cut", "kind", "add"]))
    payload = said[at].payload
    place = data.draw(st.integers(0, len(payload) - 1))
    if trick == "drop":
        del said[at]
    elif trick in ("repeat", "move", "add"):
        frame = {"repeat": lambda: said[at], "move": lambda: said.pop(at)}.get(
            trick, lambda: data.draw(FRAMES)
        )()
        said.insert(data.draw(st.integers(0, len(said))), frame)
    elif trick == "kind":
        said[at] = said[at]._replace(kind=data.draw(st.sampled_from(FrameKind)))
    else:
        rest = bytes((payload[place] ^ 1,)) + payload[place + 1 :] if trick == "flip" else b""
        said[at] = said[at]._replace(payload=payload[:place] + rest)
    if data.draw(st.booleans()):
        said = [frame._replace(number=n) for n, frame in enumerate(said, honest[0].number)]
    events = []
    with suppress(ContextError):
        for frame in said:
            events += feed(victim, [frame])
    # Each sealed frame before the first change delivers one event, and no later frame does.
    untouched = takewhile(lambda both: both[0] == both[1], zip(said, honest, strict=False))
    assert len(events) == sum(frame.kind is not FrameKind.PART for frame, _ in untouched)
    if events:
        assert sorted(events[0].fields) == sorted(LINE)
    assert [piece.data for piece in events[1:]] == pieces[: len(events[1:])]
    if len(events) > len(pieces):  # It is whole, so nothing before its end was touched.
        assert said[: len(honest)] == honest


def test_whole_records_cannot_be_cut_from_a_frame(world):
    client, victim = pair(world)
    *head, end = message(client, [bytes(40_000)])
    first_record = end.payload[: 5 + int.from_bytes(end.payload[3:5])]
    feed(victim, head)
    assert cause_of(feed, victim, [end._replace(payload=first_record)]) == "frame_altered"
    assert cause_of(feed, victim, [end]) == "frame_altered"


def rewritten(said, name, *values):
    def change(frame):
        if frame.kind is FrameKind.PART and frames.unpack(frame.payload, at=1)[0] == name:
            return frame._replace(payload=frame.payload[:1] + frames.pack(name, *values))
        return frame

    return map(change, said)


def test_a_written_part_is_delivered_and_marked(world):
    client, victim = pair(world, Context.WRITE)
    said = message(client, [b"old"], [(b"Content-Length", b"3"), (b"Mpproxy_Changed", b"no")])
    said = rewritten(rewritten(said, parts.FORWARDED_FOR, b"192.0.2.1"), BODY, b"longer")
    head, piece = feed(victim, said)
    assert sorted(head.fields) == sorted([*LINE, (b"X-Forwarded-For", b"192.0.2.1")])
    assert (head.changed, piece) == ([parts.FORWARDED_FOR], Piece(b"longer", True, (), True))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        (parts.HOST, b"other.test", "read_part_changed"),
        (parts.PSEUDONYM, b"added", "read_part_changed"),
        (parts.FORWARDED_FOR, b"x\r\nAuthorization: mine", "malformed"),
    ],
)
def test_the_mbox_cannot_reach_beyond_its_contexts(world, name, value, cause):
    client, victim = pair(world)
    assert cause_of(feed, victim, rewritten(message(client, [b"x"]), name, value)) == cause


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        (FrameKind.WHOLE, [b":path", b"/", b"Host", b"other.test"], "private_copy"),
        (FrameKind.WHOLE, [b":path", b"/", b"X_Pseudonym", b"x"], "private_copy"),
        (FrameKind.WHOLE, [b":path", b"http://other.test/"], "malformed"),
        (FrameKind.WHOLE, [b":path", b"/", b":path", b"/"], "malformed"),
        (FrameKind.WHOLE, [b":path", b"/", b"Content-Length", b"9"], "malformed"),
        (FrameKind.HEAD, [b":path", b"/", b"Transfer-Encoding", b"chunked"], "malformed"),
        (FrameKind.HEAD, [b":path", b"/", b"Content-Length", b"0"], "malformed"),
        (FrameKind.SWITCH, [b":path", b"/"], "malformed"),
        (FrameKind.DATA, [], "malformed"),
    ],
)
def test_a_dishonest_client_cannot_show_the_victim_another_request(world, kind, fields, cause):
    client, victim = pair(world)
    visible = [Part(context, name, []) for name, context in world.policy.request.items()]
    said = client._sealing.seal(kind, frames.pack(b":method", b"GET", *fields), visible)
    assert cause_of(feed, victim, b"".join(said)) == cause


@pytest.mark.parametrize("pieces", [[b"ab"], [b"abcd"], [b"abc", b"GET /"]])
def test_a_body_must_have_its_length(world, pieces):
    client, victim = pair(world)
    said = message(client, pieces, [(b"Content-Length", b"3")])
    assert cause_of(feed, victim, said) == "malformed"


def test_the_ends_confirm_the_policy_the_key_and_the_session(world):
    other = replace(world.policy, response={BODY: Context.READ})
    assert cause_of(pair, world, policy=other) == "policy_differs"
    assert cause_of(pair, world, policy=replace(world.policy, expiry_s=1)) == "policy_expired"
    assert cause_of(pair, world, key=bytes(32)) == "wrong_mbox_key"
    assert cause_of(pair, world, session_id=b"another") == "wrong_session"
    client, victim = pair(world, policy=replace(world.policy, expiry_s=int(NOW) + 5))
    assert cause_of(feed, victim, message(client, [b"x"]), NOW + 5) == "policy_expired"


def test_a_policy_that_the_victim_withdraws_ends_its_sessions(world):
    client, victim = pair(world)
    assert feed(victim, message(client, [b"x"]))
    victim.policies = [replace(world.policy, mboxes=(bytes(32),))]
    assert cause_of(feed, victim, message(client, [b"x"])) == "policy_differs"


def test_half_a_client_hello_is_refused_at_once(world):
    victim = Session(TlsSession(world.inner, None), [world.policy], b"", ID, is_client=False)
    assert cause_of(victim.greet, b"\x16") == "malformed"


def test_the_inner_session_must_end_at_the_site(world, tmp_path):
    impostor = modern_context(is_server=True, protocol=frames.ALPN_INNER)
    load_certificate(*write_certificate(tmp_path, [SITE])[1:], impostor)
    ordinary_https = load_certificate(world.cert_file, world.key_file).context
    for context in (impostor, ordinary_https):
        assert cause_of(pair, world, inner=context) == "wrong_victim"


def test_one_end_tells_the_other_why(world):
    client, victim = pair(world)
    with pytest.raises(ContextError, match=r"frame_missing: .*says the site"):
        feed(client, victim.alert(ContextError("frame_missing")))


@pytest.mark.parametrize(
    "change",
    [
        {"expires": 2**36},
        {"mboxes": ["00" * 32]},
        {"response": {":body": "read"}},
        {"site": "other.test"},
        {"chain": []},
        {"signature": "AAAA"},
        {"request": ["host"]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_altered_policy_is_refused(world, change):
    def check(document):
        ContextPolicy.decode(json.dumps(document)).verify(SITE, world.trust.authorities, NOW)

    check(document := json.loads(world.policy.encode()))
    assert cause_of(check, document | change) == "policy_altered"


def test_a_policy_is_signed_by_the_site_alone(world, tmp_path):
    other_authorities = Trust(write_certificate(tmp_path, [SITE])[0]).authorities
    assert cause_of(world.policy.verify, SITE, other_authorities, NOW) == "policy_altered"
    assert (
        cause_of(world.policy.verify, SITE, world.trust.authorities, NOW + 4e6) == "policy_expired"
    )


@pytest.mark.parametrize("name", [SITE, "other.test"])
def test_an_rsa_site_under_a_plain_private_authority_can_sign(world, name):
    def certify(key, subject, extension):
        names = (x509.Name.from_rfc4514_string(f"CN={text}") for text in ("root", subject))
        dates = (
            world.policy.chain[0].not_valid_before_utc,
            world.policy.chain[0].not_valid_after_utc,
        )
        builder = x509.CertificateBuilder(*names, key.public_key(), 1, *dates)
        return builder.add_extension(extension, False).sign(root_key, hashes.SHA256())

    root_key, key = (rsa.generate_private_key(65537, 2048) for _ in range(2))
    root = Store([certify(root_key, "root", x509.BasicConstraints(True, None))])
    leaf = certify(key, "leaf", x509.SubjectAlternativeName([x509.DNSName(name)]))
    forged = world.policy.signed(ed25519.Ed25519PrivateKey.generate(), [leaf])
    assert cause_of(forged.verify, SITE, root, NOW) == "policy_altered"
    if name == SITE:
        ContextPolicy.decode(world.policy.signed(key, [leaf]).encode()).verify(SITE, root, NOW)
    else:
        assert (
            cause_of(world.policy.signed(key, [leaf]).verify, SITE, root, NOW) == "policy_altered"
        )


@pytest.mark.parametrize(
    ("is_ed25519", "permitted", "said"),
    [
        (False, SITE, None),
        (True, SITE, "Ed25519"),
        (False, ".test", "no leading dot"),
        (False, "other.test", "name constraints do not allow"),
    ],
)
def test_an_authority_that_cannot_be_used_is_named_as_the_cause(world, is_ed25519, permitted, said):
    def certify(key, subject, *extensions):
        names = (x509.Name.from_rfc4514_string(f"CN={text}") for text in ("root", subject))
        builder = x509.CertificateBuilder(*names, key.public_key(), 1, *days(-1, 1))
        for extension in extensions:
            builder = builder.add_extension(extension, True)
        return builder.sign(root_key, None if is_ed25519 else hashes.SHA256())

    key = ed25519.Ed25519PrivateKey.generate()
    root_key = key if is_ed25519 else ec.generate_private_key(ec.SECP256R1())
    constraints = x509.NameConstraints([x509.DNSName(permitted)], None)
    root = Store([certify(root_key, "root", x509.BasicConstraints(True, None), constraints)])
    leaf = certify(key, "leaf", x509.SubjectAlternativeName([x509.DNSName(SITE)]))
    refusal = pytest.raises(ContextError, match=f"^unusable_authority: .*{said}")
    with refusal if said else nullcontext():
        world.policy.signed(key, [leaf]).verify(SITE, root, NOW)
