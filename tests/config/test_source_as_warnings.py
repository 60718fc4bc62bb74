import pytest

from tests.support.files import ROOT, read_config
from tests.support.rpki import Hierarchy

EXAMPLE = (ROOT / "configs/as-proxy.yaml").read_text()


def warnings_at(setting, folder, text):
    return [said for place, said in read_config(folder, text).warnings() if place[-1] == setting]


def test_the_example_proxy_serves_each_family_that_it_registers(tmp_path):
    assert read_config(tmp_path, EXAMPLE).ipv6_url
    assert not warnings_at("listen", tmp_path, EXAMPLE)


@pytest.mark.parametrize(("family", "listener"), [("IPv4", "0.0.0.0:8080"), ("IPv6", "[::]:8080")])
def test_a_family_with_no_listener_gets_a_warning(tmp_path, family, listener):
    text = EXAMPLE.replace(f'"{listener}", ', "").replace(f', "{listener}"', "")
    said = f'{family} customers have no listener; add "{listener}"'
    assert warnings_at("listen", tmp_path, text) == [said]


def test_a_cache_with_no_trust_anchor_gets_a_warning(tmp_path):
    Hierarchy(tmp_path).publish()
    (tmp_path / "empty").mkdir()
    text = (ROOT / "configs/source-as.yaml").read_text()
    text = text.replace("certs/rpki/development.tal", "test.tal")
    assert not warnings_at("cache", tmp_path, text.replace("certs/rpki/cache", "cache"))
    (said,) = warnings_at("cache", tmp_path, text.replace("certs/rpki/cache", "empty"))
    assert "test.tal" in said and "/var/cache/rpki-client" in said
