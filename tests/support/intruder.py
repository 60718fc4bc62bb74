"""Runs the real daemon, with a way for a test to make one of its processes misbehave.

On SIGRTMIN, a process does what the file `intrusion`, beside the configuration, says.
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
from ipaddress import ip_address
from operator import attrgetter
from pathlib import Path

from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.lab.testbed.namespaces import wait_until

#: Goes before `python -m mpproxy ...`.
INTRUDED = sys.executable, "-m", "tests.support.intruder"

_SCRIBBLED_BYTES = 4 << 20
_LIBRARIES_OWN = "/usr/", "anon_inode:[io_uring]"  # Character sets, and the event loop's rings.


def intrude(pid, folder, *words):
    """Returns what the action returned, or "died" if it ended the process."""
    (result := folder / "intrusion.result").write_text("")
    (folder / "intrusion").write_text(" ".join(words))
    os.kill(pid, signal.SIGRTMIN)
    wait_until(lambda: result.read_text() or not Path(f"/proc/{pid}").exists(), "the intrusion")
    return json.loads(result.read_text() or '"died"')


def shared_mappings():
    """The start, size, name and writability of each mapping that other processes may have too."""
    pattern = r"^(\w+)-(\w+) r([w-])-s \S+ \S+ \S+ +(.*?)(?: \(deleted\))?$"
    for start, end, mode, name in re.findall(pattern, Path("/proc/self/maps").read_text(), re.M):
        if not name.startswith(_LIBRARIES_OWN):
            yield int(start, 16), int(end, 16) - int(start, 16), name, mode == "w"


def writable():
    return sorted(name for _, _, name, may_write in shared_mappings() if may_write)


def descriptors():
    return [os.path.realpath(each) for each in Path("/proc/self/fd").iterdir()]


def attempt(action, target):
    """Tries to reach another process or a file, in a way that changes nothing."""
    actions = {
        "trace": lambda: Path(f"/proc/{target}/mem").open("r+b").close(),
        "signal": lambda: os.kill(int(target), signal.SIGCONT),
        "append": lambda: Path(target).open("a").close(),
        "truncate": lambda: os.truncate(target, Path(target).stat().st_size),
    }
    try:
        actions[action]()
    except PermissionError:
        return "refused"
    return "allowed"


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


def drop_for_ever(address):
    """Has the kernel drop a client's packets until the end of time, and exits."""
    (state,) = _find("SharedState")
    state.temp_drops.add(PrefixLengths().sender_at(ip_address(address).packed), (1 << 63) - 1)
    os._exit(1)


def send(hex_digits=""):
    """Sends a message to the supervisor, and waits to be killed for it."""
    sockets = (each for each in _find("socket") if each.fileno() >= 0)
    (channel,) = (each for each in sockets if each.type == socket.SOCK_SEQPACKET)
    channel.send(bytes.fromhex(hex_digits))
    signal.pause()


def _on_signal(*_):
    action, *arguments = (folder / "intrusion").read_text().split()
    os.write(results, json.dumps(globals()[action](*arguments)).encode())


if __name__ == "__main__":
    del sys.argv[1:4]
    folder = Path(sys.argv[-1]).parent
    # Opened now, because a worker may not open a file for writing.
    results = os.open(folder / "intrusion.result", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    signal.signal(signal.SIGRTMIN, _on_signal)
    runpy.run_module("mpproxy", run_name="__main__")
