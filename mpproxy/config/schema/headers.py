"""The schema of the headers that an operator sets or removes, and of HSTS."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from mpproxy.config.base import Findings, Section, default
from mpproxy.config.values import Duration, Many, parsed
from mpproxy.core.base.units import SECOND

# These frame a message or belong to one connection, so a wrong one would garble what follows.
_MANAGED = {
    *("connection", "content-length", "keep-alive", "proxy-connection", "te"),
    *("transfer-encoding", "upgrade", "x-mpproxy-member"),
}
PLACEHOLDER = re.compile(r"\{(client|host|scheme|request_id)\}")
_LIKE_A_PLACEHOLDER = re.compile(r"(?<!\$)\{[a-z_.]+\}|^\$[a-z_]+$")
_PRELOAD_AGE_NS = 365 * 86400 * SECOND  # The least that browsers' preload list takes.


def _parse_name(text: str) -> str:
    if not re.fullmatch(r"[\w!#$%&'+.^`|~-]+", text, re.ASCII):
        raise ValueError(f'"{text}" is not a header\'s name; write one like X-Frame-Options')
    return text


def _parse_value(text: str) -> str:
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", text):
        raise ValueError("a header's value is one line; remove the line break or control character")
    return text


def _not_managed(name: str) -> str:
    if name.lower().replace("_", "-") in _MANAGED:
        raise ValueError(f"the mbox manages {name} itself; leave it out")
    return name


HeaderName = Annotated[str, parsed(_parse_name)]
HeaderValue = Annotated[str, parsed(_parse_value)]
_EditedName = Annotated[HeaderName, AfterValidator(_not_managed)]


class HeaderEdits(Section):
    """Changes to the headers of requests, or of responses."""

    set: dict[_EditedName, HeaderValue] = Field(default_factory=dict)
    """Each of these headers gets this value, in place of any that it had. The mbox fills in
    `{client}`, `{host}`, `{scheme}` and `{request_id}`."""
    remove: Many[_EditedName] = Field(default_factory=list)
    """These headers are removed."""

    def conflicts(self) -> Findings:
        removed = {name.lower() for name in self.remove}
        if "host" in removed:
            yield ("remove",), "every request needs a Host; set another one instead"
        for name in self.set:
            if name.lower() in removed:
                yield ("set", name), "it is under remove too; choose one"

    def warnings(self) -> Findings:
        for name, value in self.set.items():
            if found := _LIKE_A_PLACEHOLDER.search(PLACEHOLDER.sub("", value)):
                remedy = "the mbox fills in only {client}, {host}, {scheme} and {request_id}"
                yield ("set", name), f"{found[0]} is sent as it is written; {remedy}"


class Hsts(Section):
    """The Strict-Transport-Security header: RFC 6797."""

    max_age: Duration = default("365d")
    """Browsers use only HTTPS for this long after each visit. To undo that, serve `1ms` for as
    long."""
    include_subdomains: bool = False
    """If true, that holds for every subdomain too."""
    preload: bool = False
    """If true, the site agrees to be on browsers' built-in list of sites that use only HTTPS."""

    @property
    def value(self) -> str:
        more = "; includeSubDomains" * self.include_subdomains + "; preload" * self.preload
        return f"max-age={self.max_age // SECOND}{more}"

    def conflicts(self) -> Findings:
        if self.preload and not (self.include_subdomains and self.max_age >= _PRELOAD_AGE_NS):
            yield ("preload",), "browsers need more; set include_subdomains, and max_age to 365d"
