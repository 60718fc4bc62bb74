"""Hands encoded settings from one process to others, in a memory file that they all map."""

import os
import socket
from contextlib import suppress
from typing import Any, BinaryIO

from mpproxy.runtime.config_codec import decode_config, encode_config
from mpproxy.runtime.steps import Steps
from mpproxy.state.regions import map_read_only
from mpproxy.system import memfd


def sealed_file_of(value: Any) -> BinaryIO:
    """Returns a memory file with the encoded value. Nobody can change it, whoever holds it."""
    file = os.fdopen(memfd.create("mpproxy:settings"), "w+b")
    file.write(encode_config(value))
    file.flush()
    memfd.seal(file.fileno())
    return file


def value_in(file: BinaryIO) -> Steps[Any]:
    """The value's tables stay in the file, which the kernel frees once no process uses them."""
    return decode_config(map_read_only(file.fileno()))


class Mailbox:
    """Holds one open file, for the processes that inherit the mailbox.

    The file waits in a Unix socket, and readers only peek, which gives each its own descriptor.
    """

    def __init__(self) -> None:
        self._writer, self._reader = socket.socketpair()
        self._writer.setblocking(False)

    def put(self, file: BinaryIO) -> None:
        """Replaces the file that the mailbox holds."""
        self.clear()
        socket.send_fds(self._writer, [b"."], [file.fileno()])

    def clear(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(1, socket.MSG_DONTWAIT)

    def peek(self) -> BinaryIO | None:
        """Returns the file, if there is one. Raises OSError."""
        # `socket.recv_fds` would ignore the flags.
        try:
            _, rights, _, _ = self._reader.recvmsg(
                1, socket.CMSG_LEN(4), socket.MSG_PEEK | socket.MSG_DONTWAIT
            )
        except BlockingIOError:
            return None
        if not rights or not rights[0][2]:
            raise OSError("the settings did not arrive; perhaps too many files are open")
        return os.fdopen(memoryview(rights[0][2]).cast("i")[0], "rb")

    def close(self, *, keep_reading: bool = False) -> None:
        self._writer.close()
        if not keep_reading:
            self._reader.close()
