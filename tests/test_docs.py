"""The manual's links, and the files that comments name, must survive a move or a rename."""

import re

import pytest

from tests.support.files import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(link, page)] == []


def test_the_walkthrough_lists_every_package():
    text = (ROOT / "docs/walkthrough.md").read_text()
    packages = [path.parent.name for path in ROOT.glob("mpproxy/*/__init__.py")]
    assert packages
    assert [name for name in packages if f"(../mpproxy/{name})" not in text] == []


def test_every_function_that_the_walkthrough_names_is_in_its_file():
    text = (ROOT / "docs/walkthrough.md").read_text()
    named = re.findall(r"`(\w+)` in \[[^]]+\]\(\.\./([^)]+)\)", text)
    assert len(named) > 10
    for name, path in named:
        assert re.search(rf"\b{name}[(:]", (ROOT / path).read_text()), (name, path)


def test_every_source_file_that_the_code_names_exists():
    sources = [*ROOT.glob("mpproxy/**/*.py"), *ROOT.glob("kernel/*.[ch]")]
    files = [str(path) for path in [*sources, *PAGES, *ROOT.glob("tests/**/*.py")]]
    named = {
        name
        for source in sources
        for name in re.findall(r"\b\w+(?:/[\w.-]+)+\.(?:py|md|h|c)\b", source.read_text())
        if not name.startswith(("linux/", "bpf/")) or name.endswith(".py")
    }
    assert len(named) > 20
    assert {name for name in named if not any(f.endswith("/" + name) for f in files)} == set()
