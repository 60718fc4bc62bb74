"""The whole files in the manual are valid as they are pasted."""

import re

import pytest

from tests.support.files import ROOT, read_config


@pytest.mark.parametrize("page", ["routes.md", "matches.md", "guides/crawlers.md"])
def test_a_pages_file_is_valid(tmp_path, monkeypatch, page):
    monkeypatch.setenv("MONITOR_KEY", "a secret")
    (tmp_path / "github.json").write_text('{"hooks": ["192.0.2.0/24"]}')
    (tmp_path / "aws.json").write_text(
        '{"prefixes": [{"ip_prefix": "198.51.100.0/24", "service": "ROUTE53_HEALTHCHECKS"}]}'
    )
    text = re.search(r"```yaml\n(version.*?)```", (ROOT / "docs" / page).read_text(), re.S)[1]
    config = read_config(tmp_path, text.replace("0.0.0.0:80", "127.0.0.1:1"))
    assert (config.sites[0].host, list(config.warnings())) == ("example.com", [])
