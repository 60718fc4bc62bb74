"""A real Redis over TLS, with its default of requiring a client certificate."""

from types import SimpleNamespace

import pytest
from redis.exceptions import RedisError

from mpproxy.config.schema.admin import FleetSettings
from mpproxy.fleet.connection import connect, remedy_for
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.files import certificate_settings
from tests.support.openssl import issue
from tests.support.redis import Redis

pytestmark = pytest.mark.network


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    authority = issue(folder, "authority")
    server, client = (issue(folder, name, authority, "IP:127.0.0.1") for name in ("redis", "mbox"))
    options = ["--tls-auth-clients", "yes", "--tls-ca-cert-file", authority.cert_file]
    options += "--tls-cert-file", server.cert_file, "--tls-key-file", server.key_file
    with Redis(folder, tls=True, options=options) as running:
        own = {"ca_file": str(authority.cert_file), "certificate": certificate_settings(*client)}
        yield SimpleNamespace(settings=running.settings | own, ca_file=own["ca_file"])


async def outcome(settings):
    settings = FleetSettings.model_validate(settings)
    try:
        async with connect(settings) as client:
            return await client.echo("answered")
    except (RedisError, OSError) as error:
        return remedy_for(error, settings)


def test_an_mbox_joins_its_fleet_with_a_client_certificate(redis, origin, tmp_path):
    with Administered(origin, folder=tmp_path, fleet=redis.settings) as mbox:
        wait_until(lambda: mbox.api("status")["fleet"]["connected"], "the mbox to join")


async def test_without_a_client_certificate_the_remedy_names_the_setting(redis):
    assert "add fleet.certificate" in await outcome(redis.settings | {"certificate": None})


async def test_ca_file_replaces_the_systems_authorities(redis, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", redis.ca_file)
    assert await outcome(redis.settings | {"ca_file": None}) == "answered"
    other = str(issue(tmp_path, "other").cert_file)
    assert "fleet.ca_file" in await outcome(redis.settings | {"ca_file": other})


async def test_the_servers_name_is_checked(redis):
    url = redis.settings["redis"].replace("127.0.0.1", "localhost")
    assert "the name in its certificate" in await outcome(redis.settings | {"redis": url})
