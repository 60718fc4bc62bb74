import ssl
from itertools import permutations
from types import SimpleNamespace

import pytest

from mpproxy.net.tls import TlsSession
from mpproxy.pki.certificates import load_certificate, origin_context, pinned_context
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.pki.mctls_policy import read_policy
from tests.support.files import mpproxy, read_config
from tests.support.openssl import issue

SAVED_AS = {
    "tidy": lambda pems: "".join(pems).encode(),
    "no newline between": lambda pems: "".join(map(str.strip, pems)).encode(),
    "one line": lambda pems: "".join(pems).replace("\n", " ").encode(),
    "windows": lambda pems: b"".join(p.replace("\n", "\r\n").encode("utf-8-sig") for p in pems),
    "utf-16": lambda pems: "".join(pems).encode("utf-16"),
    "remarks": lambda pems: "".join(f"subject=Zürich\n{pem}" for pem in pems).encode(),
}


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    root = issue(folder, "root")
    middle = issue(folder, "middle", root)
    leaf, sibling = (issue(folder, name, middle, "DNS:a.test") for name in ("leaf", "sibling"))
    return SimpleNamespace(root=root, middle=middle, leaf=leaf, sibling=sibling)


def written(folder, *parts, name="chain.pem", saved_as="tidy"):
    pems = [getattr(part, "pem", part) for part in parts]
    (path := folder / name).write_bytes(SAVED_AS[saved_as](pems))
    return path


def shake_hands(client_context, server_context):
    client, server = TlsSession(client_context, "a.test"), TlsSession(server_context, None)
    for _ in range(3):
        client.decrypt(server.output())
        server.decrypt(client.output())
    assert client.established and server.established


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_a_chain_works_in_any_order_however_it_was_joined(pki, tmp_path, saved_as):
    trusted = written(tmp_path, pki.sibling, pki.root, name="ca.pem", saved_as=saved_as)
    for parts in permutations((pki.leaf, pki.middle, pki.root, pki.leaf.key_file.read_text())):
        path = written(tmp_path, *parts, saved_as=saved_as)
        loaded = load_certificate(path, path)
        subjects = [each.subject.rfc4514_string() for each in loaded.chain]
        assert (subjects, loaded.names) == (["CN=leaf", "CN=middle", "CN=root"], {"a.test"})
        shake_hands(origin_context(trusted), loaded.context)


def test_a_root_or_an_intermediate_from_plain_openssl_is_trusted_on_every_python(pki, tmp_path):
    server = load_certificate(written(tmp_path, pki.leaf, pki.middle), pki.leaf.key_file).context
    for authority in (pki.root, pki.middle):
        shake_hands(origin_context(authority.cert_file), server)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(origin_context(issue(tmp_path, "root").cert_file), server)


def test_a_pinned_certificate_does_not_vouch_for_others_from_its_ca(pki, tmp_path):
    own, other = (
        load_certificate(written(tmp_path, each, pki.middle, pki.root), each.key_file)
        for each in (pki.leaf, pki.sibling)
    )
    shake_hands(pinned_context(own.chain[0]), own.context)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(pinned_context(own.chain[0]), other.context)


def test_a_file_that_cannot_work_is_explained(pki, tmp_path):
    key = pki.leaf.key_file
    for parts, key_file, message in (
        ((pki.middle, pki.root), key, "key that it was issued for"),
        ((pki.leaf, pki.middle.pem[:200]), key, r"certificate at line \d+ has no end"),
        ((pki.leaf.pem.replace("MII", "AAA"), pki.middle), key, "damaged certificate"),
        ((key.read_text(),), key, "holds no certificate"),
        ((pki.leaf,), pki.leaf.cert_file, "holds no private key"),
        ((pki.leaf,), tmp_path / "absent", "check the path"),
    ):
        with pytest.raises(ValueError, match=message):
            load_certificate(written(tmp_path, *parts), key_file)


def test_a_missing_intermediate_is_named_in_a_warning(pki, tmp_path):
    def warnings(cert_file, key_file):
        files = f"{{cert_file: {cert_file}, key_file: {key_file}}}"
        config = read_config(
            tmp_path,
            "secret_file: mbox.key\nsites: [{host: a.test, origin: 'http://127.0.0.1:1'}]\n"
            f"tls: {{listen: '127.0.0.1:8443', certificates: [{files}]}}\n"
            f"admin: {{listen: '127.0.0.1:9090', certificate: {files}}}\n",
        )
        return [text for place, text in config.warnings() if place[-1] == "cert_file"]

    for parts in ([pki.leaf], [pki.leaf, pki.root]):
        found = warnings(written(tmp_path, *parts), pki.leaf.key_file)
        assert len(found) == 2 and "CN=middle" in found[0]
    assert warnings(written(tmp_path, pki.middle, pki.leaf), pki.leaf.key_file) == []
    assert warnings(*write_certificate(tmp_path, ["a.test"])[1:]) == []


def test_a_context_policy_is_signed_with_a_chain_in_reverse_order(pki, tmp_path):
    chain = written(tmp_path, pki.middle, pki.leaf, saved_as="no newline between")
    files = "--cert-file", chain, "--key-file", pki.leaf.key_file, "-o", tmp_path / "policy.json"
    done = mpproxy("contexts", "sign", "--site", "a.test", "--mbox", "ab" * 32, *files)
    assert done.returncode == 0, done.stderr
    assert read_policy(tmp_path / "policy.json").site == "a.test"


@pytest.mark.parametrize(
    "disable",
    [
        lambda pem: "".join(f"# {line}\n" for line in pem.splitlines()),
        lambda pem: pem.replace("-----BEGIN", ";-----BEGIN"),
        lambda pem: "# " + pem.replace("\n", " ") * 2 + "\n",
        lambda pem: "Each part starts with -----BEGIN CERTIFICATE-----\n",
    ],
    ids=["every line", "first line", "one line", "remark"],
)
def test_a_block_that_is_commented_out_is_not_read(pki, tmp_path, disable):
    trusted = written(tmp_path, disable(pki.middle.pem), pki.root, name="ca.pem")
    keys = disable(pki.sibling.key_file.read_text()), pki.leaf.key_file.read_text()
    chain = written(tmp_path, pki.leaf, disable(pki.sibling.pem), pki.middle)
    server = load_certificate(chain, written(tmp_path, *keys, name="key.pem"))
    assert (len(origin_context(trusted).get_ca_certs()), len(server.chain)) == (1, 2)
    shake_hands(origin_context(trusted), server.context)
