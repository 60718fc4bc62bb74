"""Which checklists stay when a registration is uploaded again."""

from datetime import UTC, datetime

import pytest
from asn1crypto import cms

from mpproxy.auth.rpki import issuing
from mpproxy.auth.rpki.validation import Validator
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.pki.rpki_cache import RpkiCache, read_locator
from tests.support.deployments import SourceAs
from tests.support.rpki import Hierarchy, days, held, key

pytestmark = pytest.mark.network

BOTH = "64500 192.0.2.0/25"


class Signer:
    def __init__(self, folder):
        self.hierarchy = Hierarchy(folder).publish()
        with SourceAs("http://127.0.0.1:1") as world:
            self.file = world.registration(prefixes=["192.0.2.0/25"])

    def sign(self, lifetime_days, resources=BOTH, ca="ca"):
        authority, public = getattr(self.hierarchy, ca).authority(), key("ee").public_key()
        dates = days(-1, lifetime_days)
        extensions = authority.extensions_for(public, held(resources))
        content = issuing.content({"registration.json": self.file}, held(resources)).dump()
        certificate = authority.certify(public, extensions, dates)
        return issuing.wrap(content, certificate, key("ee"), dates[0])

    def kept(self, stored, sent):
        cache = RpkiCache(self.hierarchy.folder / "cache")
        validator = Validator([read_locator(self.hierarchy.tal)], cache, datetime.now(UTC))
        stored, sent = (RegistrationUpload.of(self.file, each) for each in (stored, sent))
        sent.check_signatures(validator)
        return list(sent.joined_with(stored, validator).checklists)


@pytest.fixture
def signer(tmp_path):
    return Signer(tmp_path)


def test_another_form_of_a_checklist_takes_no_second_place(signer):
    old, renewal = signer.sign(1), signer.sign(9)
    wrapper = cms.ContentInfo.load(old)
    wrapper["content"]["signer_infos"][0]["signature_algorithm"] = {"algorithm": "sha256_rsa"}
    assert wrapper.dump() != old
    assert signer.kept([old, renewal], [wrapper.dump()]) == [renewal, old]


def test_eight_old_checklists_do_not_push_out_a_renewal(signer):
    old, renewal = [signer.sign(1) for _ in range(8)], signer.sign(9)
    assert signer.kept([renewal], old)[0] == signer.kept(old, [renewal])[0] == renewal


def test_later_checklists_do_not_push_out_the_only_one_for_the_as_number(signer):
    number, prefixes = signer.sign(1, "64500"), [signer.sign(9, "192.0.2.0/25") for _ in range(8)]
    assert number in signer.kept([number, *prefixes[:7]], [number, prefixes[7]])


def test_a_checklist_is_not_lost_while_its_crl_is_missing(signer):
    renewal, old = signer.sign(9), signer.sign(1, ca="region")
    next(signer.hierarchy.folder.rglob("ca.crl")).unlink()
    assert signer.kept([renewal], [old]) == [old, renewal]
