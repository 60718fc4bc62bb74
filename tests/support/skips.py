import os

import pytest


def skip_unless_root(reason):
    """Root can have everything that the tests need, so for root a lack is a failure."""
    (pytest.fail if os.geteuid() == 0 else pytest.skip)(reason)


def require_ebpf():
    if os.geteuid():
        pytest.skip("only root may load eBPF programs")


def require_tun(ip_version):
    """An NFQUEUE CHM delivers IPv6 through it."""
    if ip_version == 6 and not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("only root may open /dev/net/tun here")
