"""Merges a reloaded configuration with the settings that cannot change until a restart."""

from pathlib import Path
from typing import Any, TypeVar

from mpproxy.config.base import Section
from mpproxy.config.problems import ConfigError, Problem, format_place
from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig

_S = TypeVar("_S", bound=Section)
_C = TypeVar("_C", MboxConfig, ChmConfig)

# The settings that sockets, processes or shared memory were made from. Each maps to the parts of it
# that are fixed, or to () if all of it is.
_FIXED_AT_MBOX: dict[str, tuple[str, ...]] = {
    "listen": (),
    "log": ("access_file",),
    "tls": ("listen",),
    "admin": ("listen",),
    "workers": (),
    "senders": ("max", "ipv4_prefix", "ipv6_prefix", "ipv6_estate_prefix"),
    "multipath": ("name", "listen", "mboxes"),
    "source_as": (),
    "fleet": (),
    "blocks_file": (),
    "visitors_file": (),
}
_FIXED_AT_CHM: dict[str, tuple[str, ...]] = {"admin": ("listen",), "blocks_file": ()}


def carry_over(new: _C, old: _C, source: Path) -> tuple[_C, list[str]]:
    """Returns `new` with the fixed settings of `old`, and the names of those that differed.

    Raises `ConfigError` if the whole reload must be refused.
    """
    kept: list[str] = []
    try:
        if isinstance(new, MboxConfig):
            merged = _carry_over_front_end(new, old, kept)
        else:
            if bool(new.gate) != bool(old.gate):
                raise ValueError("adding or removing the gate needs a restart")
            merged = _keep(new, old, _FIXED_AT_CHM, kept)
            if new.gate and old.gate:
                merged = merged.model_copy(
                    update={"gate": _carry_over_front_end(new.gate, old.gate, kept)}
                )
    except ValueError as error:
        raise ConfigError(str(source), [Problem(0, "", str(error))]) from None
    if merged.admin and old.admin and bool(merged.admin.certificate) != bool(old.admin.certificate):
        admin = merged.admin.model_copy(update={"certificate": old.admin.certificate})
        merged = merged.model_copy(update={"admin": admin})
        kept.append("admin.certificate")
    problems: list[Problem] = [
        Problem(0, format_place(at), text) for at, text in merged.conflicts()
    ]
    if problems:
        why = Problem(0, "", f"these are with the old {', '.join(kept)}; restart to change that")
        raise ConfigError(str(source), [why, *problems])
    return merged, kept


def _carry_over_front_end(new: Any, old: MboxConfig, kept: list[str]) -> Any:
    """Does the work of `carry_over` for an mbox, or for a CHM's gate. Raises ValueError."""
    if bool(new.links()) != bool(old.links()) or new.engine != old.engine:
        raise ValueError("a first tunnel, the end of the last, or another engine needs a restart")
    merged = _keep(new, old, _FIXED_AT_MBOX, kept)
    return merged.numbered_after(old)


def _keep(new: _S, old: _S, fixed: dict[str, tuple[str, ...]], kept: list[str]) -> _S:
    """Returns `new` with the `fixed` settings of `old`. Adds the ones that differed to `kept`."""
    changed = {}
    for name, parts in fixed.items():
        ours, theirs = getattr(old, name), getattr(new, name)
        if not (ours and theirs and parts):
            if _comparable(ours) != _comparable(theirs):
                changed[name] = ours
                kept.append(name)
        elif stay := [
            p for p in parts if _comparable(getattr(ours, p)) != _comparable(getattr(theirs, p))
        ]:
            changed[name] = theirs.model_copy(update={part: getattr(ours, part) for part in stay})
            kept += [f"{name}.{part}" for part in stay]
    return new.model_copy(update=changed)


def _comparable(value: Any) -> Any:
    """Returns the part of a setting that must not change.

    The only dict is `multipath.mboxes`, in which just the names and their order are fixed.
    """
    if isinstance(value, dict):
        return list(value)
    return dict(value) if isinstance(value, Section) else value
