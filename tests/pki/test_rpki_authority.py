import shutil

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from mpproxy.auth.base64url import b64url_encode
from mpproxy.pki.dev_ca import private_key_pem
from mpproxy.pki.rpki_authority import open_authority, read_certificate
from mpproxy.pki.rpki_cache import RpkiCache
from tests.support.files import mpproxy
from tests.support.rpki import Hierarchy, key


@pytest.fixture
def published(tmp_path):
    """A hierarchy in `validator`, and its CA's files under other names."""
    h = Hierarchy(tmp_path / "validator").publish()
    h.cache = h.folder / "cache"
    h.in_cache = RpkiCache(h.cache).path(h.ca.uri)
    h.cert, h.key = tmp_path / "my-ca.cer", tmp_path / "my-ca.key"
    shutil.copy(h.in_cache, h.cert)
    h.key.write_text(private_key_pem(key("ca")))
    return h


def test_a_renamed_certificate_is_looked_up_or_its_uri_is_asked_for(published, tmp_path):
    (tmp_path / "note.txt").write_text("text")
    sign = "rpki", "sign", "note.txt", "-r", "AS64500", "--cert", "my-ca.cer", "--key", "my-ca.key"
    asked = mpproxy(*sign, cwd=tmp_path)
    assert (asked.returncode, "--cert-uri" in asked.stderr) == (2, True)
    assert not (tmp_path / "note.sig").exists()
    assert mpproxy(*sign, "--cache", published.cache, cwd=tmp_path).returncode == 0
    assert published.validate((tmp_path / "note.sig").read_bytes())


def test_a_certificate_is_found_in_the_cache_that_it_is_in_or_beside(published):
    pem = read_certificate(published.cert.read_bytes(), "").x509.public_bytes(Encoding.PEM)
    (beside := published.folder / "other.pem").write_bytes(pem)
    for path in (published.in_cache, beside):
        assert open_authority(path, published.key)[0].uri == published.ca.uri


def test_a_file_that_is_named_after_its_key_needs_no_cache(published):
    name = b64url_encode(read_certificate(published.cert.read_bytes(), "").key_id).decode()
    path = published.cert.rename(published.cert.with_stem(name))
    uri = published.ca.uri.replace("/ca.cer", f"/{name}.cer")
    assert open_authority(path, published.key)[0].uri == uri
