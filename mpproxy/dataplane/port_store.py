"""Saves which port pairs are open, so that a CHM or a filter still knows them after a restart."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from mpproxy.core.base.keys import FilterKeys
from mpproxy.core.tunnel.port_announcements import Pairs
from mpproxy.core.tunnel.port_rotation import Phase, RotationState
from mpproxy.system.atomic_write import replace
from mpproxy.system.errors import SetupError

_Number = Annotated[int, Field(ge=0, lt=1 << 64)]


class _StateFile(BaseModel):
    """The file's JSON: a `RotationState`, and the name of the key that it belongs to."""

    version: Literal[1]
    phase: Phase
    used: _Number
    also_open: _Number
    since_ns: int
    key_id: str


def read_state(path: Path, keys: FilterKeys) -> RotationState | None:
    """Returns the saved state. Raises `SetupError` if the file is unreadable or damaged.

    Returns None if there is no file, or if it was written under another key. Ports derive from the
    key, so the saved pair numbers would then mean other ports.
    """
    try:
        file = _StateFile.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}; check its permissions") from None
    except ValueError:
        raise SetupError(
            f"{path} is damaged, or from a later mpproxy; remove it, and new ports will be agreed"
        ) from None
    if file.key_id != keys.name:
        return None
    return RotationState(file.phase, Pairs(file.used, file.also_open), file.since_ns)


def write_state(path: Path, keys: FilterKeys, state: RotationState) -> None:
    """Replaces the file atomically. Raises `SetupError`."""
    file = _StateFile(
        version=1,
        key_id=keys.name,
        phase=state.phase,
        since_ns=state.since_ns,
        **state.pairs._asdict(),
    )
    try:
        replace(path, file.model_dump_json(indent=1) + "\n", 0o600)
    except OSError as error:
        raise SetupError(
            f"cannot write {path}: {error.strerror}; set state_file to a place that can be written"
        ) from None
