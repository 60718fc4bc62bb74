"""A value that one process publishes and the others read, with no lock."""

import ctypes as c
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import ConfigDict, TypeAdapter

from mpproxy.core.base.memory import Memory, Process
from mpproxy.system import heartbeat
from mpproxy.system.throttle import log_throttled

MB = 1 << 20

_T = TypeVar("_T")
_JSON = ConfigDict(
    ser_json_inf_nan="constants", ser_json_bytes="base64", val_json_bytes="base64", defer_build=True
)
_MOST_TRIES = 4  # A writer that never stops publishing must not hold a reader up.


@dataclass(frozen=True)
class Codec(Generic[_T]):
    """Converts a value to bytes and back.

    `decode` raises ValueError for bad data. It must never run code that the data chooses, as pickle
    does, because the writer may be less privileged than the reader.
    """

    encode: Callable[[_T], bytes]
    decode: Callable[[bytes], _T]


def json_codec(
    kind: Any,
    to_plain: Callable[[Any], Any] = lambda value: value,
    from_plain: Callable[[Any], Any] = lambda plain: plain,
) -> Codec[Any]:
    """Returns a codec for JSON that is validated against the type `kind`.

    `to_plain` converts a value to that type, and `from_plain` converts it back.
    """
    adapter = TypeAdapter(kind, config=_JSON)
    return Codec(
        lambda value: adapter.dump_json(to_plain(value)),
        lambda data: from_plain(adapter.validate_json(data)),
    )


class SharedValue(Generic[_T]):
    """A double-buffered value in shared memory, with one writer.

    Versions alternate between the two buffers, so a writer that dies half-way leaves the previous
    version intact. As with a seqlock, a reader tries again if the version changed while it copied.
    """

    def __init__(
        self,
        memory: Memory,
        name: str,
        writer: Process,
        codec: Codec[_T],
        first: _T,
        most_bytes: int,
    ) -> None:
        self._name = name
        self._codec = codec
        self._buffers = [memory.numbers(name, c.c_uint8, most_bytes, writer) for _ in range(2)]
        self._sizes = memory.numbers(name, c.c_uint64, 2, writer)
        self._latest = memory.numbers(name, c.c_uint64, 1, writer)
        self._version = 0
        #: The value that this process, or the one that forked it, last read or published.
        self.known = first

    def publish(self, value: _T) -> None:
        """Makes `value` the latest version. Raises ValueError if it is too large."""
        data = self._codec.encode(value)
        version = self._latest[0] + 1
        if len(data) > len(buffer := self._buffers[version % 2]):
            raise ValueError(f"{len(data) // MB} MB is too much to pass between processes")
        buffer[: len(data)] = data
        self._sizes[version % 2] = len(data)
        self.known = value
        self._latest[0] = self._version = version

    def read(self) -> _T:
        """Returns the latest value, which is the same object until another is published."""
        if self._latest[0] != self._version:
            self._update()
        return self.known

    def _update(self) -> None:
        for _ in range(_MOST_TRIES):
            version = self._latest[0]
            data = bytes(self._buffers[version % 2][: self._sizes[version % 2]])
            if self._latest[0] != version:
                continue  # The writer may have begun to reuse this buffer.
            self._version = version
            try:
                with heartbeat.long_job():
                    self.known = self._codec.decode(data)
            except ValueError as error:
                event = "another process published a bad value; the last one stays"
                log_throttled(event, value=self._name, cause=str(error)[:200])
            return
