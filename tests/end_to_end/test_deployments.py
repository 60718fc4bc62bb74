"""Pass-through as it is deployed: a gate at the victim, NAT, several mboxes, a routed origin."""

import signal
from ipaddress import ip_address

import pytest

from mpproxy.config.values import Endpoint
from mpproxy.core.link.capability import Capability
from mpproxy.core.wire import ip
from mpproxy.lab.testbed.addresses import MBOX_PORT, ORIGIN_PORT, SITE
from mpproxy.lab.testbed.namespaces import LabError, wait_until
from mpproxy.lab.testbed.network import Network, cable, launch, marked_namespace
from mpproxy.pki.credential_files import read_secret
from mpproxy.pki.mctls_policy import mbox_identity
from tests.support.files import mpproxy
from tests.support.packets import datagram, too_big
from tests.support.sockets import Sockets, captured
from tests.support.testbed import FIRST_ROW, Watcher, kernel_state, upload

pytestmark = pytest.mark.long

PORTS = ["tcp/443", "udp/53"]


def passing(bed, **settings):
    passthrough = {"ports": PORTS, "addresses": bed.plan.front}
    tunnel = {"key_file": "site.key", "chm": bed.plan.victim}
    site = {"host": SITE, "tunnel": tunnel, "passthrough": passthrough}
    return bed.start_mbox(sites=[site], workers=1, **settings)


def curl(bed, client, url, *options):
    front = bed.plan.front
    return bed.clients.run(
        *("curl", "-sS", "-m", "10", "--noproxy", "*", "--interface", bed.plan.client(client)),
        *("--connect-to", f":80:{Endpoint(front, MBOX_PORT)}", "--connect-to", f"::{front}:"),
        *("--cacert", str(bed.ca_file), "-o", "/dev/null", *options, url),
    )


def test_the_gate_at_the_victim_verifies_a_source_to_the_mbox(bed, stack):
    before = kernel_state(bed)
    bed.start_origin()
    chm = bed.start_chm(protect=PORTS, gate=bed.gate(redirect={"carrier": "cookie"}))
    mbox, watcher = passing(bed, listen=[]), Watcher(stack, bed)
    assert curl(bed, 0, f"https://{SITE}/", "-w", "%{http_code}") == "302"
    assert watcher.is_unverified(0)
    assert curl(bed, 0, f"https://{SITE}/", "-Lb", "", "-w", "%{http_code}") == "200"
    watcher.wait_for_row(0)
    assert watcher.is_unverified(1)
    chm.wait_for(f'"client": "{bed.plan.client(0)}"')
    assert [daemon.stop() for daemon in (mbox, chm)] == [0, 0]
    assert kernel_state(bed) == before


def test_the_mbox_verifies_a_source_by_the_sni_or_at_its_own_front_end(bed, stack):
    bed.start_origin()
    bed.start_chm(protect=PORTS, gate=bed.gate())
    passing(bed)
    watcher = Watcher(stack, bed)
    location = curl(bed, 0, f"https://{SITE}/", "-w", "%{redirect_url}")
    for client in (1, 0):
        assert watcher.is_unverified(client)
        # It expects another key and so sends no request: the gate proves nobody.
        with pytest.raises(LabError, match="pinned"):
            curl(bed, client, location, "--pinnedpubkey", "sha256//" + "A" * 43 + "=")
    watcher.wait_for_row(0)
    assert watcher.is_unverified(1)

    location = curl(bed, 2, f"http://{SITE}/page", "-w", "%{redirect_url}")
    assert watcher.is_unverified(2)
    assert curl(bed, 2, location, "-w", "%{redirect_url}") == f"https://{SITE}/page"
    assert not watcher.is_unverified(2)


def test_a_route_and_its_health_checks_go_through_the_tunnel(bed):
    bed.start_origin()
    bed.start_chm()
    origins = [f"http://{Endpoint(bed.plan.victim, port)}" for port in (9, ORIGIN_PORT)]
    check = {"path": "/", "interval": "100ms", "timeout": "300ms"}
    route = {
        "path": "/api/",
        "origin": origins,
        "health_check": check,
        "timeouts": {"connect": "1m"},
    }
    mbox = bed.start_mbox({"redirect": {"when": "auto"}, "routes": [route]}, workers=1)
    mbox.wait_for("its health check fails")  # The CHM lets nothing through to the first port.
    wait_until(lambda: mbox.log.count("is down") - mbox.log.count("is up again") == 1, "the second")
    url = f"http://{Endpoint(bed.plan.front, MBOX_PORT)}/api/a"
    options = "-sSgm10", "--noproxy", "*", "-H", f"Host: {SITE}", "-o", "/dev/null"
    assert bed.clients.run("curl", *options, "-w", "%{http_code}", url) == "200"
    assert "Traceback" not in mbox.log


def test_a_flow_outlives_a_killed_mbox_and_a_killed_chm(bed, stack):
    before = kernel_state(bed)
    starters = {"chm": lambda: bed.start_chm(protect=PORTS), "mbox": lambda: passing(bed)}
    daemons = {role: start() for role, start in starters.items()}
    listener = Sockets(stack, bed.victim).listen(bed.plan.victim, 443)
    near = Sockets(stack, bed.clients).connect(bed.plan.client(0), bed.plan.front, 443)
    far = stack.enter_context(listener.accept()[0])
    for role, start in starters.items():
        daemons[role].stop(signal.SIGKILL)
        daemons[role] = start()
        far.sendall(role.encode())
        assert near.recv(9) == role.encode()
    assert [daemon.stop() for daemon in daemons.values()] == [0, 0]
    assert kernel_state(bed) == before


def test_two_mboxes_serve_one_victim_and_one_is_behind_a_nat(bed, stack):
    plan, inside, public, visitor = bed.plan, "198.18.3.1", "198.18.4.1", "198.18.5.1"
    hidden, outside = bed.side_road(), marked_namespace(stack, bed.clients)
    cable(outside, "to-router", bed.router, "to-outside")
    bed.router.ip("address add 198.18.5.254/24 dev to-outside")
    outside.ip(f"address add {visitor}/24 dev to-router", "route add default via 198.18.5.254")
    bed.router.shell(
        f"iptables -t nat -A PREROUTING -d {public} -j DNAT --to-destination {inside}\n"
        f"iptables -t nat -A POSTROUTING -s {inside} -j SNAT --to-source {public}"
    )
    bed.start_origin()
    bed.start_chm(protect=["tcp/80", *PORTS], mboxes=[plan.mbox, public])
    passing(bed)
    site = {
        "host": SITE,
        "origin": f"http://{plan.victim}",
        "tunnel": {"key_file": "site.key", "return": "tunnel"},
        "passthrough": {"ports": PORTS, "addresses": inside},
    }
    settings = {"listen": f"{inside}:80", "secret_file": "mbox.key", "workers": 1, "sites": [site]}
    launch(hidden, "mbox", bed.folder / "hidden.yaml", settings).wait_for("mbox ready")

    listener = Sockets(stack, bed.victim).listen(plan.victim, 443)
    ways = (bed.clients, plan.client(0), plan.front), (outside, visitor, public)
    nears = [Sockets(stack, where).connect(source, front, 443) for where, source, front in ways]
    for far, peer in [listener.accept() for _ in nears]:
        stack.enter_context(far).sendall(peer[0].encode())
    assert [near.recv(99).decode() for near in nears] == [plan.client(0), visitor]
    echo = "-sSL", "-m", "10", "--noproxy", "*", "--connect-to", f"::{public}:", "-d", "@-"
    assert outside.run("curl", *echo, f"http://{SITE}/echo", stdin="x" * 99_999) == "x" * 99_999


@pytest.mark.parametrize("bed", [Network(), Network(ip_version=6)], ids=["v4", "v6"], indirect=True)
def test_replies_to_the_front_end_can_go_back_through_the_tunnel(bed):
    for program in ("iptables", "ip6tables"):
        bed.router.shell(f"{program} -A FORWARD -p tcp -j DROP")
        bed.mbox.shell(f"{program} -A INPUT -m conntrack --ctstate INVALID -j DROP")
    bed.start_origin()
    bed.start_chm()
    bed.start_mbox({"tunnel": {"key_file": "site.key", "return": "tunnel"}}, workers=1)
    assert upload(bed)[0] == "200000"


def test_the_origin_may_be_another_machine_behind_the_chm(bed, stack):
    behind, origin = marked_namespace(stack, bed.clients), "198.18.6.1"
    cable(behind, "to-chm", bed.victim, "to-origin")
    bed.victim.ip("address add 198.18.6.254/24 dev to-origin")
    bed.victim.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")
    behind.ip(f"address add {origin}/24 dev to-chm", "route add default via 198.18.6.254")
    bed.start_chm(protect=PORTS, origins=origin)
    site = {"passthrough": {"ports": PORTS, "addresses": bed.plan.front, "origins": origin}}
    bed.start_mbox(site, workers=1)
    listener = Sockets(stack, behind).listen(origin, 443)
    near = Sockets(stack, bed.clients).connect(bed.plan.client(0), bed.plan.front, 443)
    assert stack.enter_context(listener.accept()[0]).getpeername() == near.getsockname()

    # Neither a fragment of a reply nor an error from further in may have the origin's address out.
    tap, far = Sockets(stack, bed.router).tap("to-victim"), Sockets(stack, behind).udp(origin, 53)
    near = Sockets(stack, bed.clients).udp(bed.plan.client(0))
    near.sendto(b"ask", (bed.plan.front, 53))
    _, peer = far.recvfrom(9)
    client, inside = (ip_address(text).packed for text in (peer[0], origin))
    quote = datagram(ip.Flow(client, inside, ip.UDP, peer[1], 53))
    behind.ip("address add 198.18.6.2/24 dev to-chm")
    Sockets(stack, behind).inject(too_big(bytes((198, 18, 6, 2)), client, quote, 1300))
    for data in (bytes(3000), b"answer"):
        far.sendto(data, peer)
    assert near.recv(9) == b"answer"
    packets = captured(tap)
    assert any(packet.endswith(b"answer") for packet in packets)  # Inside the tunnel.
    assert not [packet for packet in packets if packet[16:20] == client]


def test_an_address_that_the_mbox_lacks_is_named(bed):
    with pytest.raises(LabError) as caught:
        bed.start_mbox({"passthrough": {"ports": PORTS, "addresses": "198.18.4.1"}})
    assert "behind a NAT" in str(caught.value)


def test_the_origin_may_be_on_the_chms_own_network(bed, stack):
    behind, origin = marked_namespace(stack, bed.clients), "198.18.2.9"
    cable(behind, "to-router", bed.router, "to-origin")
    bed.router.ip(
        "link add lan up type bridge",
        *(f"link set {port} master lan" for port in ("to-victim", "to-origin")),
        "address flush dev to-victim",
        "address add 198.18.2.254/24 dev lan",
    )
    bed.victim.shell(
        "cd /proc/sys/net/ipv4; echo 1 > ip_forward; echo 0 | tee conf/*/send_redirects"
    )
    behind.ip(f"address add {origin}/24 dev to-router", f"route add default via {bed.plan.victim}")
    bed.start_chm(protect=PORTS, origins=origin)
    site = {"passthrough": {"ports": PORTS, "addresses": bed.plan.front, "origins": origin}}
    bed.start_mbox(site, workers=1)
    listener = Sockets(stack, behind).listen(origin, 443)
    near = Sockets(stack, bed.clients).connect(bed.plan.client(0), bed.plan.front, 443)
    assert stack.enter_context(listener.accept()[0]).getpeername() == near.getsockname()


def test_multi_context_tls_is_policed_through_the_tunnel_to_the_gate(bed, stack):
    bed.start_origin()
    gate, folder = bed.gate(contexts={"policy_files": "policy.json"}), bed.folder
    key = mbox_identity(read_secret(folder / "mbox.key")).public.hex()
    files = "--cert-file", f"{SITE}.crt", "--key-file", f"{SITE}.key"
    mpproxy("contexts", "sign", "--site", SITE, "--mbox", key, *files, cwd=folder, check=True)
    bed.start_chm(protect="tcp/443", gate=gate)
    contexts = {"policy_files": "policy.json", "victim": f"{bed.plan.victim}:443"}
    site = {"host": SITE, "tunnel": {"key_file": "site.key"}, "contexts": contexts}
    site["origin_tls"] = {"ca_file": "ca.crt"}
    bed.start_mbox(sites=[site], tls={"listen": f"{bed.plan.front}:443"}, workers=1)
    reach = {"site": SITE, "connect_to": bed.plan.front, "ca_file": "ca.crt"}
    launch(bed.clients, "client", folder / "client.yaml", {"reach": reach}).wait_for("ready")
    tap = Sockets(stack, bed.router).tap("to-mbox")

    def is_charged(row, *way):
        """Only the packets that are drawn as samples name their row."""
        upload = "curl", "-sSL", "-m", "10", "-d@-", *way
        assert bed.clients.run(*upload, stdin="x" * 99_000) == "99000"
        inward = [p for p in captured(tap) if p[16:20] == ip_address(bed.plan.victim).packed]
        return any(
            Capability.decode(ip.udp_payload(p, ip.parse_flow(p))).row == row for p in inward
        )

    by_proxy = "--noproxy", "", "-x", "127.0.0.1:8118", f"http://{SITE}/"
    wait_until(lambda: is_charged(FIRST_ROW, *by_proxy), "the client's packets to be charged to it")
    direct = "--noproxy", "*", "--interface", bed.plan.client(1), "--cacert", str(bed.ca_file)
    direct += "--connect-to", f"::{bed.plan.front}:", f"https://{SITE}/"
    wait_until(lambda: is_charged(FIRST_ROW + 1, *direct), "the same for ordinary HTTPS")
