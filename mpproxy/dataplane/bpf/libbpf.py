"""The part of libbpf that we use, through ctypes."""

import ctypes as c
import mmap
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from mpproxy.core.base.memory import Process
from mpproxy.state.regions import Region

_P, _I, _U32, _SIZE = c.c_void_p, c.c_int, c.c_uint32, c.c_size_t
_PRINT = c.CFUNCTYPE(_I, _I, c.c_char_p, _P)
_ON_SAMPLE = c.CFUNCTYPE(_I, _P, _P, _SIZE)
_NAME_BYTES = 16
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # The result, then the arguments.
    "libbpf_set_print": (_P, _PRINT),
    "bpf_object__open_file": (_P, c.c_char_p, _P),
    "bpf_object__load": (_I, _P),
    "bpf_object__close": (None, _P),
    "bpf_object__find_map_by_name": (_P, _P, c.c_char_p),
    "bpf_object__find_program_by_name": (_P, _P, c.c_char_p),
    "bpf_map__set_max_entries": (_I, _P, _U32),
    "bpf_map__reuse_fd": (_I, _P, _I),
    "bpf_map__fd": (_I, _P),
    "bpf_program__fd": (_I, _P),
    "ring_buffer__new": (_P, _I, _ON_SAMPLE, _P, _P),
    "ring_buffer__consume": (_I, _P),
    "ring_buffer__free": (None, _P),
}

_said: list[str] = []


class Unsupported(Exception):
    """eBPF cannot be used here. The message says why."""


def _on_print(level: int, template: bytes, arguments: int) -> int:
    if level == 0:  # A warning. The verifier's log is one.
        text = c.create_string_buffer(1 << 24)
        c.CDLL(None).vsnprintf(text, _SIZE(len(text)), template, _P(arguments))
        _said.extend(text.value.decode(errors="replace").splitlines()[-40:])
        del _said[:-60]
    return 0


_printer = _PRINT(_on_print)


@cache
def library() -> Any:
    try:
        lib = c.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise Unsupported("libbpf 1.0 or later is not installed (Debian's libbpf1)") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(lib, name).restype, getattr(lib, name).argtypes = result, arguments
    lib.libbpf_set_print(_printer)
    return lib


def check(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def options(**fields: Any) -> Any:
    """The class of one of libbpf's structures that begin with their own size."""

    def initialise(self: Any, **values: Any) -> None:
        c.Structure.__init__(self, size=c.sizeof(self), **values)

    layout = [("size", _SIZE), *fields.items()]
    return type("Options", (c.Structure,), {"_fields_": layout, "__init__": initialise})


_Run = options(
    data_in=c.c_char_p,
    data_out=_P,
    data_size_in=_U32,
    data_size_out=_U32,
    ctx_in=_P,
    ctx_out=_P,
    ctx_size_in=_U32,
    ctx_size_out=_U32,
    retval=_U32,
    repeat=_I,
    duration=_U32,
    flags=_U32,
    cpu=_U32,
    batch_size=_U32,
)


class _MapInfo(c.Structure):
    _fields_ = (
        *((name, _U32) for name in ("type", "id", "key_size", "value_size", "entries", "flags")),
        ("name", c.c_char * _NAME_BYTES),
    )


class _ProgramInfo(c.Structure):
    _fields_ = (
        ("type", _U32),
        ("id", _U32),
        ("between", c.c_uint8 * 44),
        ("map_count", _U32),
        ("map_ids", c.c_uint64),
    )


def _describe(descriptor: int, info: Any) -> Any:
    size = _U32(c.sizeof(info))
    check(library().bpf_obj_get_info_by_fd(descriptor, c.byref(info), c.byref(size)))
    return info


class Map:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._info = _describe(descriptor, _MapInfo())
        self.name: str = self._info.name.decode()

    def array(self, item: Any, writers: Process = Process.ENGINE) -> Any:
        """Maps its memory, which the programs and every forked process see too."""
        size = self._info.value_size * self._info.entries
        if self._info.value_size % c.sizeof(item):
            raise Unsupported(f"the object's {self.name} are of another build; install it again")
        region = Region(os.dup(self.descriptor), size + -size % mmap.PAGESIZE, writers)
        return (item * (size // c.sizeof(item))).from_buffer(region)

    def put(self, key: bytes, value: bytes) -> None:
        assert (len(key), len(value)) == (self._info.key_size, self._info.value_size)
        check(library().bpf_map_update_elem(self.descriptor, key, value, c.c_uint64(0)))

    def remove(self, key: bytes) -> None:
        library().bpf_map_delete_elem(self.descriptor, key)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        key, value = (
            c.create_string_buffer(n) for n in (self._info.key_size, self._info.value_size)
        )
        before = None
        while not library().bpf_map_get_next_key(self.descriptor, before, key):
            before = key.raw
            if not library().bpf_map_lookup_elem(self.descriptor, before, value):
                yield before, value.raw

    def sums(self, index: int) -> list[int]:
        """Of one entry's counters, over the CPUs."""
        width, cpus = self._info.value_size // 8, check(library().libbpf_num_possible_cpus())
        values = (c.c_uint64 * (width * cpus))()
        check(library().bpf_map_lookup_elem(self.descriptor, c.byref(_U32(index)), values))
        return [sum(values[at::width]) for at in range(width)]


class Ring:
    def __init__(self, ring: Map, handle: Callable[[bytes], None]) -> None:
        self._handle, self._records, self._most = handle, list[bytes](), 0
        self._callback = _ON_SAMPLE(self._on_record)
        self._pointer = library().ring_buffer__new(ring.descriptor, self._callback, None, None)
        check(0 if self._pointer else -c.get_errno())

    def drain(self, most: int) -> None:
        self._records, self._most = [], most
        library().ring_buffer__consume(self._pointer)
        for record in self._records:  # Not in the callback, where an exception would be lost.
            self._handle(record)

    def _on_record(self, context: int, data: int, size: int) -> int:
        self._records.append(c.string_at(data, size))
        return -(len(self._records) >= self._most)


class Program:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    @classmethod
    def by_id(cls, number: int) -> "Program":
        return cls(check(library().bpf_prog_get_fd_by_id(number)))

    @property
    def id(self) -> int:
        return int(_describe(self.descriptor, _ProgramInfo()).id)

    def maps(self) -> Iterator[Map]:
        ids = (_U32 * 64)()
        info = _describe(self.descriptor, _ProgramInfo(map_count=64, map_ids=c.addressof(ids)))
        return (Map(check(library().bpf_map_get_fd_by_id(n))) for n in ids[: info.map_count])

    def run(self, frame: bytes = b"", context: Any = None, repeat: int = 0) -> tuple[int, bytes]:
        """Its result, and the frame as it left it."""
        run, out = _Run(repeat=repeat), c.create_string_buffer(len(frame) + 1024 if frame else 0)
        if frame:
            run.data_in, run.data_size_in = frame, len(frame)
            run.data_out, run.data_size_out = c.addressof(out), len(out)
        if context is not None:
            run.ctx_in, run.ctx_size_in = c.addressof(context), c.sizeof(context)
        check(library().bpf_prog_test_run_opts(self.descriptor, c.byref(run)))
        return c.c_int(run.retval).value, out.raw[: run.data_size_out]


class Object:
    """One compiled file, loaded into the kernel."""

    def __init__(self, name: str, sizes: Mapping[str, int], reused: Mapping[str, Map]) -> None:
        lib, path = library(), path_of(name)
        _said.clear()
        if not (pointer := lib.bpf_object__open_file(bytes(path), None)):
            raise Unsupported(f"libbpf cannot read {path}: {' '.join(_said[-1:])}")
        self._pointer = pointer
        for map_name, entries in sizes.items():
            check(lib.bpf_map__set_max_entries(self._map(map_name), entries))
        for map_name, old in reused.items():
            check(lib.bpf_map__reuse_fd(self._map(map_name), old.descriptor))
        if error := -lib.bpf_object__load(pointer):
            self.close()
            raise Unsupported(_explain(error))

    def map(self, name: str) -> Map:
        return Map(check(library().bpf_map__fd(self._map(name))))

    def program(self, name: str) -> Program:
        found = library().bpf_object__find_program_by_name(self._pointer, name.encode())
        return Program(check(library().bpf_program__fd(found)))

    def close(self) -> None:
        """What is attached, or mapped into memory, lives on."""
        library().bpf_object__close(self._pointer)
        self._pointer = None

    def _map(self, name: str) -> int:
        pointer: int = library().bpf_object__find_map_by_name(self._pointer, name.encode())
        assert pointer, name
        return pointer


def path_of(name: str) -> Path:
    if not (path := Path(__file__).with_name(f"{name}.bpf.o")).exists():
        raise Unsupported(
            "this mpproxy was built with no eBPF programs; install clang-19 and libbpf-dev, "
            "and then mpproxy again"
        )
    return path


def _explain(error: int) -> str:
    if any("bpf_crypto" in line and "not found" in line for line in _said):
        return "the kernel has no AES for eBPF; that needs Linux 6.11 or later, with BTF"
    if error == 1:  # EPERM
        return "loading programs needs root, or CAP_BPF and CAP_PERFMON, outside any user namespace"
    ends = [n for n, line in enumerate(_said) if line.startswith("processed ")]
    last = _said[max(ends[0] - 2, 0) : ends[0]] if ends else _said[:1]
    return f"the kernel refuses the programs ({os.strerror(error)}): {' '.join(last)}"
