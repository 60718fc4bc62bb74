"""The settings that every kind of configuration file has."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PrivateAttr
from pydantic.fields import FieldInfo

from mpproxy.config.problems import Place
from mpproxy.config.values import LOWER_CASE, PublicUrls, not_empty

VERSION = 2  # The latest. It differs from version 1 only in that `${NAME}` is always filled in.

Findings = Iterator[tuple[Place, str]]  # Each problem or warning, with the place of its setting.
Engine = Annotated[Literal["auto", "ebpf", "nfqueue"], LOWER_CASE]


class Section(BaseModel):
    """One mapping in a configuration file.

    A field's docstring is its entry in the configuration reference, and is quoted in the error for
    a missing setting.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        validate_default=True,
        use_attribute_docstrings=True,
        serialize_by_alias=True,
        defer_build=True,  # Build validators on first use: a process reads only one kind of file.
    )

    @classmethod
    def settings(cls) -> dict[str, FieldInfo]:
        """Returns the fields by the names that they have in a file."""
        return {field.alias or name: field for name, field in cls.model_fields.items()}


class Reachable(Section):
    """The public URLs of a server that browsers are redirected to: an mbox or an AS's proxy."""

    url: Annotated[PublicUrls, AfterValidator(not_empty)]
    """Browsers reach this server, and no other, at these URLs, like `https://a.example.com`. Give
    at most one for `http` and one for `https`."""
    ipv6_url: PublicUrls = Field(default_factory=list)
    """IPv6 visitors are sent to these URLs instead. Otherwise they might connect over IPv4, and so
    be seen at another address."""

    @property
    def is_secure(self) -> bool:
        """Whether `url` has an https URL, and `ipv6_url` too if it is set."""
        lists = filter(None, (self.url, self.ipv6_url))
        return all(any(url.scheme == "https" for url in urls) for urls in lists)


class Log(Section):
    """How a daemon logs."""

    level: Annotated[Literal["debug", "info", "warning", "error"], LOWER_CASE] = "info"
    """Lines of this level and above are written to standard error."""
    format: Annotated[Literal["auto", "json", "text"], LOWER_CASE] = "auto"
    """Log lines are written in this format. `auto` is text on a terminal, and JSON elsewhere."""


def _known_version(version: int) -> int:
    if not 1 <= version <= VERSION:
        raise ValueError(f"this mpproxy reads versions 1 and 2; upgrade it, or write {VERSION}")
    return version


class File(Section):
    """The top level of a configuration file."""

    version: Annotated[int, AfterValidator(_known_version)] = 1
    """The file is written in this version of the format. Write 2 to use `${NAME}`."""
    log: Log = Field(default_factory=Log)

    _unexpanded: list[Place] = PrivateAttr(default_factory=list)

    def note_unexpanded(self, places: list[Place]) -> None:
        """Records the values of a version 1 file in which `${NAME}` has been kept as text."""
        self._unexpanded = places

    def conflicts(self) -> Findings:
        """Yields the settings that are each valid, but not together."""
        yield from ()

    def warnings(self) -> Findings:
        """Yields the settings that work, but perhaps not as the operator expects."""
        for place in self._unexpanded:
            yield place, "${...} is plain text here; to fill it in, write version: 2 at the top"


def default(written: Any) -> Any:
    """Declares a default as an operator would write it, like "10s". The field's parser reads it."""
    return Field(default=written)


def under(section: Place, findings: Findings) -> Findings:
    """Prefixes the place of each finding with the place of its section."""
    return (((*section, *place), message) for place, message in findings)


def paths_in(value: object) -> Iterator[Path]:
    """Yields the files that settings name and that a process may read again.

    Key files and routing tables are left out, since they are read only during validation.
    """
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Section | dict):
        yield from paths_in(list(dict(value).values()))
    elif isinstance(value, list):
        for each in value:
            yield from paths_in(each)
