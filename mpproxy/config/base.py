"""The settings that every kind of configuration file has."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo

from mpproxy.config.problems import Place
from mpproxy.config.values import LOWER_CASE, PublicUrls, not_empty

VERSION = 1

Findings = Iterator[tuple[Place, str]]
Engine = Annotated[Literal["auto", "ebpf", "nfqueue"], LOWER_CASE]


class Section(BaseModel):
    """A field's docstring is its entry in the configuration reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        validate_default=True,
        use_attribute_docstrings=True,
        serialize_by_alias=True,
        defer_build=True,  # A process reads one kind of file.
    )

    @classmethod
    def settings(cls) -> dict[str, FieldInfo]:
        """By the names that a file has for them."""
        return {field.alias or name: field for name, field in cls.model_fields.items()}


class Reachable(Section):
    url: Annotated[PublicUrls, AfterValidator(not_empty)]
    """Where browsers reach it and no other, like `https://a.example.com`. One for each scheme."""
    ipv6_url: PublicUrls = Field(default_factory=list)
    """The same for IPv6 visitors, who could otherwise come by IPv4, from another address."""

    @property
    def is_secure(self) -> bool:
        lists = filter(None, (self.url, self.ipv6_url))
        return all(any(url.scheme == "https" for url in urls) for urls in lists)


class Log(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], LOWER_CASE] = "info"
    """The least important line that is written to standard error."""
    format: Annotated[Literal["auto", "json", "text"], LOWER_CASE] = "auto"
    """`auto` is text on a terminal, and JSON elsewhere."""


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"this mpproxy reads version {VERSION}; upgrade it, or write {VERSION}")
    return version


class File(Section):
    version: Annotated[int, AfterValidator(_known_version)] = VERSION
    """The version of this file's format."""
    log: Log = Field(default_factory=Log)

    def conflicts(self) -> Findings:
        """Settings that are each valid, but not together."""
        yield from ()

    def warnings(self) -> Findings:
        """Settings that work, but perhaps not as the operator expects."""
        yield from ()


def default(written: Any) -> Any:
    """A default as the operator would write it. It goes through the field's own parser."""
    return Field(default=written)


def under(section: Place, findings: Findings) -> Findings:
    return (((*section, *place), message) for place, message in findings)


def paths_in(value: object) -> Iterator[Path]:
    """The files that settings name, and that are read again. Keys and tables are read once."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Section | dict):
        yield from paths_in(list(dict(value).values()))
    elif isinstance(value, list):
        for each in value:
            yield from paths_in(each)
