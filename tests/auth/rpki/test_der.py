import pytest
from asn1crypto import parser
from cryptography.hazmat.primitives.serialization import Encoding

from mpproxy.auth.refusals import CheckFailed
from mpproxy.auth.rpki import issuing
from mpproxy.auth.rpki.checklists import open_checklist, peek
from mpproxy.auth.rpki.der import check_encoding
from tests.support.rpki import FILE, Hierarchy, days, held, key


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return Hierarchy(tmp_path_factory.mktemp("rpki")).publish()


@pytest.mark.parametrize("length_bytes", [0, 3, 4, 9])
def test_a_checklist_in_ber_can_be_inspected_but_is_not_valid(sound, length_bytes):
    contents = parser.parse(sound.path.read_bytes())[4]
    rest = len(contents).to_bytes(length_bytes) + contents if length_bytes else contents + bytes(2)
    ber = bytes((0x30, 0x80 + length_bytes)) + rest
    assert peek(ber).resources == sound.claimed
    with pytest.raises(CheckFailed, match="must be DER"):
        sound.validate(ber)


@pytest.mark.parametrize(
    "ber", ["300404810100", "300402020003", "0202ff80", "2403040100", "300404820000"]
)
def test_padding_and_pieces_are_refused_at_any_depth(ber):
    with pytest.raises(CheckFailed, match="must be DER"):
        check_encoding(bytes.fromhex(ber), is_strict=True)


def test_a_uri_of_any_length_is_signed_and_read_as_it_is():
    name, resources = issuing.name_for(key("ca").public_key()), held("64500 192.0.2.0/25")
    public, dates = key("ee").public_key(), days(-1, 1)
    for length in range(256):
        uri = f"rsync://RPKI.Test/%7e/{'A' * length}.cer"
        authority = issuing.Authority(key("ca"), name, uri, "rsync://RPKI.Test/a%2Db.crl")
        certificate = authority.certify(public, authority.extensions_for(public, resources), dates)
        content = issuing.content({"file.txt": FILE}, resources).dump()
        der = issuing.wrap(content, certificate, key("ee"), dates[0])
        assert certificate in der
        assert open_checklist(der).signer.x509.public_bytes(Encoding.DER) == certificate
