import os

import pytest


def skip_unless_root(reason):
    """Root can have everything that the tests need, so for root a lack is a failure."""
    (pytest.fail if os.geteuid() == 0 else pytest.skip)(reason)


def require_ebpf():
    if os.geteuid():
        pytest.skip("only root may load eBPF programs")


def require_tun():
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("only root may open /dev/net/tun here")
