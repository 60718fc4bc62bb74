"""Where the arrays live that an mbox's processes, and perhaps its programs in the kernel, share."""

import ctypes
import mmap
from typing import Any


def shared_array(item: Any, count: int) -> Any:
    """A zeroed ctypes array that forked children share. A page costs memory once it is touched."""
    array_type = item * count
    return array_type.from_buffer(mmap.mmap(-1, ctypes.sizeof(array_type)))


class Memory:
    """Of processes alone."""

    def array(self, name: str, item: Any, count: int) -> Any:
        return shared_array(item, count)
