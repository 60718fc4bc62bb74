"""The settings that the guides give, with this test's ports, names and paths in them."""

import re

from tests.support.files import ROOT

DOMAIN = "example.test"


def block(guide, language, replacements=None):
    """The guide's only code block in this language."""
    page = (ROOT / f"docs/guides/{guide}.md").read_text()
    (text,) = re.findall(rf"^```{language}\n(.*?)^```", page, flags=re.M | re.S)
    replacements = replacements or {}
    assert [old for old in replacements if old not in text] == []
    replacements = replacements | {"example.com": DOMAIN}
    # In one pass, since a new port or path may contain an old one.
    pattern = "|".join(map(re.escape, replacements))
    return re.sub(pattern, lambda found: str(replacements[found[0]]), text)
