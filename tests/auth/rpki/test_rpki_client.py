"""Our verdicts on signed checklists, beside those of OpenBSD's rpki-client."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from asn1crypto import core
from cryptography import x509

from mpproxy.auth.refusals import CheckFailed
from mpproxy.auth.rpki import issuing
from mpproxy.auth.rpki.certificates import Role
from mpproxy.auth.rpki.resources import Resources
from tests.support.files import mpproxy
from tests.support.rpki import FILE, Hierarchy, days, held
from tests.support.skips import skip_unless_root

pytestmark = pytest.mark.network

NOBODY = 65534
INHERIT = Resources(None, None, None)


@pytest.fixture
def folder():
    """One that nobody can read too. As root, rpki-client wants a user of its own."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


def second_opinion(folder, tal, cache, path):
    if not (unpacked := Path(sys.prefix, "rpki-client")).exists():
        skip_unless_root("rpki-client is not unpacked; `make test` does that")
    for file in (*unpacked.glob("usr/*bin/rpki-client"), *unpacked.glob("usr/lib/*/libtls.so*")):
        shutil.copy(file, folder)
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
    result = subprocess.run(
        [folder / "rpki-client", "-n", "-j", "-d", cache, "-t", tal, "-f", path],
        env={"LD_LIBRARY_PATH": str(folder)},
        user=NOBODY if os.geteuid() == 0 else None,
        capture_output=True,
        text=True,
        timeout=30,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout) if '"validation": "OK"' in result.stdout else None


def accepted_by_rpki_client(h):
    return second_opinion(h.folder, h.tal, h.folder / "cache", h.path)


def part(name, **changes):
    return lambda h: vars(getattr(h, name)).update(changes)


def whole(**changes):
    return lambda h: vars(h).update(changes)


def wrapper(*place, to):
    def change(signed):
        for step in place[:-1]:
            signed = signed[step]
        signed[place[-1]] = to

    return whole(change_wrapper=change)


def content(name, to):
    return whole(change_content=lambda content: content.__setitem__(name, to))


def both(*changes):
    return lambda h: [change(h) for change in changes]


OTHER_CONTENT = issuing.content({"other.txt": FILE}, held("64500")).dump()
ENTRY = {"name": "file.txt", "hash": bytes(32)}
WEB_POLICY = x509.CertificatePolicies(
    [x509.PolicyInformation(x509.ObjectIdentifier("2.23.140.1.2.1"), None)]
)

SOUND = {
    "as it is": whole(),
    # rpki-client 8.2 lets a CA inherit addresses only from one that has the address zero.
    "a CA that inherits": part("region", resources=INHERIT),
    "two CAs that inherit": both(part("ca", resources=INHERIT), part("region", resources=INHERIT)),
    "an AS number alone": both(part("ee", resources=held("64500")), whole(claimed=held("64500"))),
    "ranges": both(
        part("ee", resources=held("64500-64501 192.0.2.3-192.0.2.77")),
        whole(claimed=held("64501 192.0.2.5-192.0.2.6 192.0.2.64/30")),
    ),
    "the other name for the signature": wrapper(
        "signer_infos", 0, "signature_algorithm", to={"algorithm": "sha256_rsa"}
    ),
}
BROKEN = {
    "revoked": ("revoked", part("ee", is_revoked=True)),
    "revoked CA": ("revoked", part("ca", is_revoked=True)),
    "revoked region": ("revoked", part("region", is_revoked=True)),
    "expired": ("dates", part("ee", dates=days(-9, -1))),
    "expired CA": ("dates", part("ca", dates=days(-9, -1))),
    "expired anchor": ("dates", part("anchor", dates=days(-9, -1))),
    "not yet valid": ("dates", part("ee", dates=days(1, 9))),
    "stale CRL": ("crl", part("ca", crl_dates=days(-9, -1))),
    "stale CRL above": ("crl", part("region", crl_dates=days(-9, -1))),
    "CRL from the future": ("crl", part("ca", crl_dates=days(1, 9))),
    "missing CRL": ("crl", part("ca", has_crl=False)),
    "forged CRL": ("crl", part("ca", crl_signer="thief")),
    "over-claims addresses": (
        "resources",
        part("ee", resources=held("64500 192.0.2.0/23 2001:db8:1::/48")),
    ),
    "over-claims an AS": (
        "resources",
        part("ee", resources=held("64500-64502 192.0.2.0/25 2001:db8:1::/48")),
    ),
    "over-claiming CA": (
        "resources",
        part("region", resources=held("64500-64501 192.0.2.0/25 2001:db8::/32")),
    ),
    "over-claims through inheritance": (
        "resources",
        both(part("ca", resources=INHERIT), part("region", resources=held("64500 0.0.0.0/4 ::/0"))),
    ),
    "content over-claims addresses": ("resources", whole(claimed=held("192.0.2.0/24"))),
    "content over-claims an AS": ("resources", whole(claimed=held("64501"))),
    "wrong anchor": ("anchor", whole(trusted="thief")),
    "missing link": ("chain", part("region", is_published=False)),
    "forged certificate": ("signature", part("ee", signer="thief")),
    "forged CA": ("signature", part("ca", signer="thief")),
    "forged signature": ("signature", wrapper("signer_infos", 0, "signature", to=bytes(256))),
    "altered content": (
        "digest",
        wrapper("encap_content_info", "content", to=core.ParsableOctetString(OTHER_CONTENT)),
    ),
    "signer inherits": ("profile", part("ee", resources=INHERIT)),
    "issuer is no CA": ("profile", part("ca", without=x509.BasicConstraints)),
    "CA may not sign certificates": (
        "profile",
        part("ca", without=x509.KeyUsage, extra=[(Role.SIGNER.key_usage, True)]),
    ),
    "CA has another policy": (
        "profile",
        part("ca", without=x509.CertificatePolicies, extra=[(WEB_POLICY, True)]),
    ),
    "no CRL is named": ("profile", part("ee", without=x509.CRLDistributionPoints)),
    "no issuer is named": ("profile", part("ee", without=x509.AuthorityInformationAccess)),
    "another kind of object": (
        "format",
        wrapper("encap_content_info", "content_type", to="1.2.840.113549.1.9.16.1.24"),
    ),
    "another signer is named": (
        "format",
        wrapper("signer_infos", 0, "sid", to={"subject_key_identifier": bytes(20)}),
    ),
    "a later version": ("format", content("version", 1)),
    "SHA-1": ("format", content("algorithm", {"algorithm": "sha1"})),
    "no files": ("format", content("entries", [])),
    "a file name that climbs": ("format", content("entries", [ENTRY | {"name": "../file"}])),
}


@pytest.mark.parametrize("kind", SOUND)
def test_both_accept(folder, kind):
    SOUND[kind](h := Hierarchy(folder))
    checklist = h.publish().validate()
    assert (checklist.resources, checklist.lists(FILE)) == (h.claimed, True)
    assert accepted_by_rpki_client(h)


@pytest.mark.parametrize("kind", BROKEN)
def test_both_refuse(folder, kind):
    check, spoil = BROKEN[kind]
    spoil(h := Hierarchy(folder))
    with pytest.raises(CheckFailed) as refusal:
        h.publish().validate()
    assert refusal.value.check == check
    assert not accepted_by_rpki_client(h)


def test_rpki_client_accepts_what_the_commands_make_until_it_is_revoked(folder):
    def run(*arguments):
        return mpproxy("rpki", *arguments, cwd=folder)

    (folder / "note.txt").write_text("text")
    run("init", "AS64500-64510", "192.0.2.0/24")
    run("sign", "note.txt", "-r", "AS64500,192.0.2.0-192.0.2.9")
    files = [
        folder / "certs/rpki/development.tal",
        folder / "certs/rpki/cache",
        folder / "note.sig",
    ]
    assert second_opinion(folder, *files)["filenamesandhashes"][0]["filename"] == "note.txt"
    resources = {"asns": ["64500"], "addresses": ["192.0.2.0-192.0.2.9"]}
    assert json.loads(run("inspect", "note.sig", "--json").stdout) == resources
    assert (
        json.loads(run("verify", "note.sig", "note.txt", "--json").stdout)
        == {"valid": True} | resources
    )

    (folder / "note.txt").write_text("changed")
    assert "file_hash" in run("verify", "note.sig", "note.txt").stderr
    assert run("sign", "note.txt", "-r", "AS64499").returncode == 2
    assert run("init").returncode == 2

    run("revoke", "note.sig")
    assert not second_opinion(folder, *files)
    refused = run("verify", "note.sig", "--json")
    assert (refused.returncode, json.loads(refused.stdout)["check"]) == (1, "revoked")
