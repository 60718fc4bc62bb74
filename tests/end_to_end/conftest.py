"""The whole system, in throwaway namespaces."""

from contextlib import ExitStack
from dataclasses import replace

import pytest

from mpproxy.lab.testbed.network import Network, Testbed
from tests.support.skips import require_ebpf, require_namespaces, require_tun


@pytest.fixture(scope="session", autouse=True)
def namespaces_work():
    require_namespaces()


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
