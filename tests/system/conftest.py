"""The whole system, in throwaway namespaces."""

import importlib.util
from contextlib import ExitStack

import pytest

from mpproxy.lab.namespaces import LabError, Namespace, require
from mpproxy.lab.testbed import Network, Testbed
from tests.support.skips import skip_unless_root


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


@pytest.fixture
def bed(request):
    with ExitStack() as stack:
        yield Testbed(stack, getattr(request, "param", Network()), clients=3)
