"""The whole system, in throwaway namespaces."""

import importlib.util
from contextlib import ExitStack
from dataclasses import replace

import pytest

from mpproxy.lab.testbed.namespaces import LabError, Namespace, require
from mpproxy.lab.testbed.network import Network, Testbed
from tests.support.skips import require_ebpf, require_tun, skip_unless_root


@pytest.fixture(scope="session", autouse=True)
def namespaces_work():
    if not importlib.util.find_spec("netfilterqueue"):
        skip_unless_root("NetfilterQueue is not installed")
    try:
        require({"iptables": "iptables"})
        with ExitStack() as stack:
            Namespace(stack)
    except LabError as error:
        skip_unless_root(str(error))


@pytest.fixture(scope="module", params=["nfqueue", "ebpf"])
def engine(request):
    if request.param == "ebpf":
        require_ebpf()
    return request.param


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def bed(request, stack, engine):
    network = getattr(request, "param", Network())
    require_tun(network.ip_version)
    return Testbed(stack, replace(network, engine=engine), clients=3)
