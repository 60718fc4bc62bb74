"""The `network_file` setting: a list of networks that is read again when its file changes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from mpproxy.config.values import AS_TEXT, resolve_path
from mpproxy.core.base.addresses import Network
from mpproxy.routing.network_lists import LISTED, read_network_list
from mpproxy.routing.ranges import RangeTable
from mpproxy.system.file_stamps import Stamp, stamp_of


@dataclass
class NetworkFile:
    """A file, or the part of a JSON file that follows `#` in the setting, and its networks."""

    path: Path
    part: str
    stamp: Stamp  # Of the file when it was last read, or last found to be no good.
    table: RangeTable = field(compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.path}#{self.part}" if self.part else str(self.path)

    def networks(self) -> Iterator[Network]:
        return self.table.networks_of([LISTED])

    def read_again(self) -> None:
        """Raises ValueError if the file is no good, and then the networks stay as they were."""
        self.stamp = stamp_of(self.path)
        self.table = read_network_list(self.path, self.part)


def _read(value: Any, info: ValidationInfo) -> NetworkFile:
    path, part = resolve_path(value, info), ""
    if "#" in path.name and not stamp_of(path):
        name, _, part = path.name.rpartition("#")
        path = path.parent / name
    # Many sites may name one large file.
    read: dict[tuple[Path, str], NetworkFile] = (info.context or {}).setdefault("network files", {})
    if (path, part) not in read:
        read[path, part] = NetworkFile(path, part, stamp_of(path), read_network_list(path, part))
    return read[path, part]


NetworkFileSetting = Annotated[NetworkFile, PlainValidator(_read), AS_TEXT]
