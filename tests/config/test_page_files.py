"""Reading an operator's own pages."""

import os

import pytest

from mpproxy.config.problems import ConfigError
from tests.support.files import read_config

MBOX = """\
listen: 127.0.0.1:1
secret_file: mbox.key
sites:
  - host: a.example
    origin: http://b.example
    pages: {blocked: page.html}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1252"])
def test_a_page_is_cut_at_its_placeholders_and_other_braces_stay(tmp_path, encoding):
    text = "<style>@media print{p{color:red}}</style>Café\r\n{{client}} ${x} {{ Block_Ends }}"
    (tmp_path / "page.html").write_bytes(text.encode(encoding))
    page = read_config(tmp_path, MBOX).sites[0].pages.blocked
    assert page.names == ("client", "block_ends")
    assert page.pieces == (
        "<style>@media print{p{color:red}}</style>Café\n".encode(),
        b" ${x} ",
        b"",
    )


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda path: path.write_text("<p>\n{{adress}}"), "line 2: this page has no {{adress}}"),
        (lambda path: path.write_text("{{place}}"), "has no {{place}}; use client, host"),
        (lambda path: path.write_text("é" * 17_000), "larger than 32 KB"),
        (lambda path: path.write_text(" \n"), "it is empty"),
        (lambda path: path.write_bytes(b"PK\x03\x04"), "line 1 is not text"),
        (lambda path: None, "No such file"),
        (os.mkfifo, "it is not a file"),
    ],
)
def test_a_bad_page_is_refused_with_its_name_and_a_remedy(tmp_path, make, complaint):
    make(tmp_path / "page.html")
    with pytest.raises(ConfigError) as refusal:
        read_config(tmp_path, MBOX)
    assert all(each in str(refusal.value) for each in ("pages.blocked", "page.html", complaint))
