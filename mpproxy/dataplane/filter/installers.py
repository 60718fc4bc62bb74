"""The two places in which the filter's agent can put an ACL in force."""

import os
from contextlib import ExitStack, suppress
from functools import partial

from mpproxy.config.schema.filter import FilterConfig
from mpproxy.dataplane.linux import notifications
from mpproxy.system import programs
from mpproxy.system.atomic_write import replace
from mpproxy.system.errors import SetupError

_nft = partial(programs.run, "nft", package="nftables")


class NftablesTable:
    """A table in this machine's own firewall. Closing the stack deletes it."""

    def __init__(self, stack: ExitStack, name: str) -> None:
        self.schedule = notifications.on_nftables_changes(stack)
        self._table = f"table inet {name}"
        self._text = ""
        self._listing = ""
        _nft("list tables")  # Fail at startup if we lack the privilege to run nft.
        stack.callback(_nft, "--file", "-", stdin=f"add {self._table}\ndelete {self._table}\n")

    def install(self, text: str) -> None:
        _nft("--file", "-", stdin=text + "\n")
        self._text = text
        self._listing = self._list()

    def find_damage(self) -> str:
        if self._text and not (self._listing and self._list() == self._listing):
            return f"nftables' {self._table} is gone, or has other rules"
        return ""

    def restore(self) -> None:
        self.install(self._text)

    def _list(self) -> str:
        """Returns the table without its counters' values, or "" if it is gone or has no rules."""
        with suppress(SetupError):
            if "drop" in (listing := _nft("--stateless", f"list {self._table}")):
                return listing
        return ""


class OutputFile:
    """A file that another program, such as BIRD, loads when `command` is run."""

    def __init__(self, config: FilterConfig) -> None:
        assert config.output_file
        self.schedule = notifications.polling()
        self._path = config.output_file
        self._command = config.command
        self._text = ""  # What should be in force. It is empty while that is not known.
        self._is_loaded = False
        self._left: bytes | None = None  # What the command left. It may have moved the file away.

    def install(self, text: str) -> None:
        self._text = ""
        self._load(text)
        self._text = text

    def find_damage(self) -> str:
        if self._text and not (self._is_loaded and self._read() == self._left):
            return f"{self._path} is gone, or has other contents"
        return ""

    def restore(self) -> None:
        self._load(self._text)

    def _load(self, text: str) -> None:
        self._is_loaded = False
        try:
            replace(self._path, text, 0o640)
        except OSError as error:
            raise SetupError(f"cannot write {self._path}: {error.strerror}") from None
        with suppress(OSError):  # Give it the folder's group, so that BIRD, say, can read it.
            os.chown(self._path, -1, self._path.parent.stat().st_gid)
        programs.run(*self._command)
        self._left = self._read()
        self._is_loaded = True

    def _read(self) -> bytes | None:
        with suppress(OSError):
            return self._path.read_bytes()
        return None
