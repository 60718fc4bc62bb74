import importlib.util
import os
from contextlib import ExitStack

import pytest

from mpproxy.lab.testbed.namespaces import LabError, Namespace, require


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


def require_namespaces():
    if not importlib.util.find_spec("netfilterqueue"):
        skip_unless_root("NetfilterQueue is not installed")
    try:
        require({"iptables": "iptables"})
        with ExitStack() as stack:
            Namespace(stack)
    except LabError as error:
        skip_unless_root(str(error))
