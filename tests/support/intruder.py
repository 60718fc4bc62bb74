"""Runs the real daemon, with a way for a test to make one of its processes misbehave.

On SIGUSR1, a process does what the file `intrusion`, beside the configuration, says.
"""

import ctypes
import gc
import json
import mmap
import os
import random
import re
import runpy
import signal
import socket
import sys
from operator import attrgetter
from pathlib import Path

from mpproxy.lab.testbed.namespaces import wait_until

#: Goes before `python -m mpproxy ...`.
INTRUDED = sys.executable, "-m", "tests.support.intruder"

_SCRIBBLED_BYTES = 4 << 20
_LIBRARIES_OWN = "/usr/", "anon_inode:[io_uring]"  # Character sets, and the event loop's rings.


def intrude(pid, folder, *words):
    """Returns what the action returned, or "died" if it ended the process."""
    (result := folder / "intrusion.result").unlink(missing_ok=True)
    (folder / "intrusion").write_text(" ".join(words))
    os.kill(pid, signal.SIGUSR1)
    wait_until(lambda: result.exists() or not Path(f"/proc/{pid}").exists(), "the intrusion")
    return json.loads(result.read_text()) if result.exists() else "died"


def shared_mappings(pid="self"):
    """The start, size, name and writability of each mapping that other processes may have too."""
    pattern = r"^(\w+)-(\w+) r([w-])-s \S+ \S+ \S+ +(.*?)(?: \(deleted\))?$"
    for start, end, mode, name in re.findall(pattern, Path(f"/proc/{pid}/maps").read_text(), re.M):
        if not name.startswith(_LIBRARIES_OWN):
            yield int(start, 16), int(end, 16) - int(start, 16), name, mode == "w"


def writable(pid):
    return sorted(name for _, _, name, may_write in shared_mappings(pid) if may_write)


def _find(name):
    gc.unfreeze()
    return [each for each in gc.get_objects() if type(each).__name__ == name]


def write(path):
    """Writes the first byte of one part of the `SharedState` back, unchanged."""
    (state,) = _find("SharedState")
    first = ctypes.c_char.from_buffer(attrgetter(path)(state))
    first.value = first.value
    return "written"


def unprotect():
    """The read-only mappings, and those of them that mprotect made writable."""
    mprotect, tried = ctypes.CDLL(None).mprotect, [m for m in shared_mappings() if not m[3]]
    mprotect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    both = mmap.PROT_READ | mmap.PROT_WRITE
    return len(tried), [name for start, size, name, _ in tried if not mprotect(start, size, both)]


def scribble():
    """Fills all that it can write with noise, and stops before it trips over that itself."""
    noise = random.Random(1).randbytes(_SCRIBBLED_BYTES)
    for start, size, _, may_write in list(shared_mappings()):
        for offset in range(0, size if may_write else 0, len(noise)):
            ctypes.memmove(start + offset, noise, min(size - offset, len(noise)))
    os._exit(1)


def send(hex_digits=""):
    """Sends a message to the supervisor, and waits to be killed for it."""
    sockets = (each for each in _find("socket") if each.fileno() >= 0)
    (channel,) = (each for each in sockets if each.type == socket.SOCK_SEQPACKET)
    channel.send(bytes.fromhex(hex_digits))
    signal.pause()


def _on_signal(*_):
    folder = Path(sys.argv[-1]).parent
    action, *arguments = (folder / "intrusion").read_text().split()
    (fresh := folder / "intrusion.new").write_text(json.dumps(globals()[action](*arguments)))
    fresh.rename(folder / "intrusion.result")


if __name__ == "__main__":
    del sys.argv[1:4]
    signal.signal(signal.SIGUSR1, _on_signal)
    runpy.run_module("mpproxy", run_name="__main__")
