"""Reads an operator's own pages, which a browser gets in place of the mbox's."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import PlainValidator, ValidationInfo

from mpproxy.config.values import resolve_path
from mpproxy.system.text_files import read_text

_MOST_PAGE_BYTES = 32 * 1024  # A page is sent to each request that is refused, even in a flood.
_PLACEHOLDER = re.compile(r"\{\{\s*([\w.-]+)\s*\}\}")
_ON_EVERY_PAGE = "client", "host", "status", "reason", "message", "contact"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class PageFile:
    """A page, as it was when the configuration was read."""

    path: Path
    pieces: tuple[bytes, ...] = field(repr=False)  # The UTF-8 around and between the placeholders.
    names: tuple[str, ...]  # The placeholders, in order.

    def __str__(self) -> str:
        return str(self.path)


def read_page(path: Path, known_names: tuple[str, ...]) -> PageFile:
    """Raises ValueError, with the file's name and a remedy."""
    try:
        if path.exists() and not path.is_file():  # Reading a pipe would hang a reload.
            raise ValueError("it is not a file; name an HTML file")
        text = read_text(path)
        _check(text, known_names)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    parts = _PLACEHOLDER.split(text)
    return PageFile(path, tuple(map(str.encode, parts[::2])), tuple(map(str.lower, parts[1::2])))


def _check(text: str, known_names: tuple[str, ...]) -> None:
    def line_of(found: re.Match[str]) -> int:
        return text.count("\n", 0, found.start()) + 1

    if not text.strip():
        raise ValueError("it is empty; write the page, or remove the setting")
    if found := _CONTROL_CHARACTER.search(text):
        raise ValueError(f"line {line_of(found)} is not text; save the page as HTML")
    if len(text.encode()) > _MOST_PAGE_BYTES:
        remedy = "put its images and styles on another host"
        raise ValueError(f"it is larger than {_MOST_PAGE_BYTES // 1024} KB; {remedy}")
    for found in _PLACEHOLDER.finditer(text):
        if found[1].lower() not in known_names:
            choices = ", ".join(known_names)
            raise ValueError(f"line {line_of(found)}: this page has no {found[0]}; use {choices}")


def page_with(*own_names: str) -> PlainValidator:
    """Returns the validator for a page that has these placeholders besides the usual ones."""

    def read(value: Any, info: ValidationInfo) -> PageFile:
        key = resolve_path(value, info), (*_ON_EVERY_PAGE, *own_names)
        pages: dict[object, PageFile] = (info.context or {}).setdefault("pages", {})
        if key not in pages:  # Many sites may name one file.
            pages[key] = read_page(*key)
        return pages[key]

    return PlainValidator(read)
