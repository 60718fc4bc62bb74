"""What record.py has a release write. Each fixture is stored with the content that went into it."""

import json
import shutil
import sys
import tempfile
import time
from ipaddress import ip_address
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from ruamel.yaml import YAML

from mpproxy.policy import max_min
from tests.compat import internals, surface
from tests.compat.deployment import AS_PROXY, IN_THE_AS, Deployment
from tests.compat.internals import Capability, Proof, TunnelKeys, ip, wait_until
from tests.compat.release import HOST, ISSUED_S, VALIDITY, Release, secret
from tests.support.admin import Administered

# Runs `python -m mpproxy ...` with its clock at ISSUED_S.
_IN_THE_FUTURE = f"""
import runpy, sys, time
now, lead_s = time.time, {ISSUED_S} - time.time()
time.time = lambda: now() + lead_s
sys.argv = sys.argv[3:]
runpy.run_module("mpproxy", run_name="__main__")
"""
_COMMANDS = (
    "token -c example-fleet.yaml",
    "token -c defaults-chm.yaml",
    "filter key -c defaults-chm.yaml",
    "as-proxy key -c every-mbox.yaml",
    "as-proxy key -c every-as-proxy.yaml",
    "contexts key mbox.key",
    "filter -c every-filter.yaml --print nftables",  # With no state, so the fixed ports.
    *(
        f"filter -c defaults-filter.yaml --print {f}"
        for f in ("nftables", "cisco", "junos", "bird")
    ),
    "rpki verify registration.json registration.sig --json",
    "rpki inspect registration.sig --json",
    "asn 198.51.100.7 --db ases.txt --json",
    "paths 192.0.2.9 -c every-mbox.yaml --json",
    "paths 2001:db8::9 -c every-mbox.yaml --json",
)


def write_all(name):
    with tempfile.TemporaryDirectory() as folder:
        release = Release(name, Path(folder))
        _write_starters_and_examples(release)
        _write_registration(release)
        _write_contexts_policy(release)
        pseudonyms = _write_pseudonyms(release)
        _write_blocks(release, pseudonyms["revoked"]["pseudonym"])
        _write_daemons_state(release)
        _write_effective_settings(release)
        _save(release, "outputs", {line: release.output(line) for line in _COMMANDS})
        _save(release, "tokens", _tokens(release))
        _save(release, "messages", _chain() | _tunnel() | _fleet() | _shares())
        for collect in surface.STATIC:
            _save(release, f"surface/{collect.__name__}", collect(release))
        _write_live_surface(release)


def _save(release, name, items):
    """One item on a line, so that it can be read and searched."""
    rows = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
    (path := release.stored / f"{name}.json").parent.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def _keep(release, source, *names):
    """Copies files from a folder in which the release has written them."""
    for name in names:
        for target in {release.stored / "files" / name, release.folder / name} - {source / name}:
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, target)


def _write_starters_and_examples(release):
    release.run("init starter")
    texts = {f"init-{p.name}": p.read_text() for p in release.folder.glob("starter/*.yaml")}
    for name in release.output("example"):
        if name.endswith((".yaml", ".py")):
            stored_as = f"example-{name}" if name.endswith(".yaml") else name
            texts[stored_as] = release.run(f"example {name}")
    for name, text in texts.items():
        (release.folder / name).write_text(text)
    _keep(release, release.folder, *texts)


def _write_registration(release):
    """The RPKI's private keys are random, and are thrown away."""
    folder = release.folder
    shutil.rmtree(folder / "certs/rpki", ignore_errors=True)
    deployment = {"key_file": "deployment.key", "tals": "certs/rpki/development.tal", "cache": "."}
    mbox = YAML().load(folder / "init-mbox.yaml") | {"source_as": deployment}
    YAML().dump(mbox, folder / "deployment.yaml")
    with (
        mock.patch.object(internals.rpki_authority, "from_now", return_value=VALIDITY),
        mock.patch("mpproxy.cli.as_proxy.from_now", return_value=VALIDITY),
    ):
        release.run("rpki init")
        key = release.run("as-proxy key -c deployment.yaml").strip()
        YAML().dump(AS_PROXY | {"deployments": [{"key": key}]}, folder / "proxy.yaml")
        for serial, name in ((6, "replaced"), (7, "registration")):
            release.run(f"as-proxy register -c proxy.yaml --serial {serial} -o {name}.json")
            release.run(f"rpki sign {name}.json")
    cache = [p.relative_to(folder) for p in folder.glob("certs/rpki/cache/**/*.c[er][rl]")]
    signed = (f"{name}.{end}" for name in ("replaced", "registration") for end in ("json", "sig"))
    _keep(release, folder, *signed, "certs/rpki/development.tal", *cache)


def _write_contexts_policy(release):
    with mock.patch("time.time", return_value=ISSUED_S):
        release.run(
            f"contexts sign --site {HOST} --mbox {release.run('contexts key mbox.key')}"
            f" --cert-file certs/{HOST}.crt --key-file certs/{HOST}.key"
            " --read request:path --read response:status --write response:Server"
        )
    _keep(release, release.folder, "policy.json")


def _write_pseudonyms(release):
    issue = f"pseudonym issue --site {HOST} --tier gold --json --client"
    with mock.patch("time.time", return_value=ISSUED_S):
        issued = {
            "by the mbox": release.output(f"{issue} alice -c every-victim.yaml"),
            "by the victim": release.output(f"{issue} bob --key pseudonyms.key"),
            "revoked": release.output(f"{issue} carol -c every-victim.yaml"),
        }
    _save(release, "pseudonyms", issued)
    (release.folder / "pseudonym.txt").write_text(issued["by the victim"]["pseudonym"] + "\n")
    _keep(release, release.folder, "pseudonym.txt")
    return issued


def _write_blocks(release, pseudonym):
    (folder := release.folder / "blocking").mkdir()
    wrapper = sys.executable, "-c", _IN_THE_FUTURE
    settings = {"wrapper": wrapper, "asn_file": release.path("ases.txt")}
    with Administered("http://origin.invalid", None, folder, **settings) as mbox:
        mbox.block("192.0.2.0/24", "AS64511", pseudonym, **{"for": "ever"})
        mbox.block("2001:db8:bad::1", site=HOST, reason="a scraper, in Zürich")
        mbox.block("203.0.113.5")
        mbox.api("blocks", "DELETE", targets=["203.0.113.5"])
        _save(release, "blocks", {each["target"]: each for each in mbox.api("blocks")["blocks"]})
    _keep(release, folder, "blocks.json")


def _write_daemons_state(release):
    """A CHM and a filter agree on new ports, and an mbox in a fleet takes two registrations."""
    states = "chm-state.json", "filter-state.json", "registrations/AS64500.json"
    for name in states:
        (release.folder / name).unlink(missing_ok=True)
    with Deployment(release) as deployment:
        folder, redis = deployment.folder, deployment.redis
        deployment.bed.start_filter()
        deployment.start_chm()
        deployment.start_mbox()
        for name in ("replaced", "registration"):
            command = "as-proxy", "submit", f"{folder}/{name}.json", "--to", "http://127.0.0.1:8080"
            deployment.bed.mbox.run(sys.executable, "-m", "mpproxy", *command)

        def has_settled():
            chm, point, kept = (json.loads((folder / name).read_text()) for name in states)
            shared = redis.hget("{mpproxy}:entries", "registrations 64500") or ""
            is_steady = chm["phase"] == "steady" and {point["used"], point["also_open"]} == {
                chm["used"]
            }
            return is_steady and chm["used"] and json.dumps(kept["uploads"][0]) in shared

        wait_until(has_settled, "the daemons to settle", 60)
        _keep(release, folder, *states)
        read = {
            "string": redis.get,
            "hash": redis.hgetall,
            "zset": lambda key: dict(redis.zrange(key, 0, -1, withscores=True)),
        }
        _save(
            release, "redis", {k: {(t := redis.type(k)): read[t](k)} for k in sorted(redis.keys())}
        )


def _write_effective_settings(release):
    (release.stored / "effective").mkdir(exist_ok=True)
    used = set()
    for path in sorted(release.stored.glob("files/*.yaml")):
        effective = release.run(f"check {path.name} --json")
        (release.stored / f"effective/{path.stem}.json").write_text(effective)
        kind = release.run(f"check {path.name}").split()[-2]
        used |= {f"{kind}.yaml {name}" for name in _names_in(YAML().load(path))}
    used |= {name.replace("mbox.yaml ", "chm.yaml gate.") for name in used}
    if unused := [n for n in surface.settings(release) if n not in used and "*" not in n]:
        sys.exit(f"no file uses {', '.join(unused)}")


def _names_in(value, path=""):
    for each in value if isinstance(value, list) else [value]:
        for key, inner in each.items() if isinstance(each, dict) else ():
            name = "NAME" if path.endswith(("premium.", "mboxes.")) else key
            yield path + name
            yield from _names_in(inner, f"{path}{name}.")


def _write_live_surface(release):
    with Deployment(release) as deployment:
        deployment.start_all()
        for _ in range(8):  # The history and the lists of senders fill over a few seconds.
            deployment.relay_a_request()
            time.sleep(0.5)
        for collect in surface.LIVE:
            _save(release, f"surface/{collect.__name__}", collect(deployment))


def _sender(address):
    return internals.PrefixLengths().sender(ip_address(address))


def _tokens(release):
    proxy = f"AS64500:{release.run('as-proxy key -c every-as-proxy.yaml').strip()}"
    tokens = {}

    def add(name, key, address, proof, scope):
        token = internals.Tokens([key]).issue(scope, _sender(address), ISSUED_S, 86400, 0, proof)
        expiry_s = internals.Tokens([key]).expiry_s(token, scope, _sender(address), proof)
        about = {"address": address, "proof": proof, "scope": scope, "expiry_s": expiry_s}
        tokens[name] = {"token": token} | about

    for version, address, own in (
        (4, "198.51.100.7", IN_THE_AS),
        (6, "2001:db8::7", "2001:db8:64::7"),
    ):
        add(f"redirect IPv{version}", secret("mbox"), address, Proof(2), HOST)
        for scheme, exposure in (("http", "open"), ("https", "hidden")):
            end, scope = f"IPv{version} {scheme}", f"{HOST} {exposure} "
            for number, name in ((3, "fallback"), (4, "reduced"), (5, "multipath")):
                add(f"{name} {end}", secret("mbox"), address, Proof(number), scope)
            add(f"source-AS {end}", secret("mbox"), own, Proof(6), scope + proxy)
    add("gate", TunnelKeys(secret("site")).gate, "127.1.0.1", Proof(2), HOST)
    return tokens


def _chain():
    tickets, messages = internals.Tickets([secret("mbox")]), {}
    key = internals.SealingKey(b"key id 1", secret("seal") * 2)
    for version, address in ((4, "198.51.100.7"), (6, "2001:db8::7")):
        home, names = f"http://{HOST}", ("a", "b")
        fields = b"a nonce!", ISSUED_S, 1, Proof(5), _sender(address), names, HOST
        sealed = tickets.seal(internals.Ticket(*fields, home.encode(), b"/page?x=1"))
        shares = [tickets.attest(sealed, name).decode() for name in names]
        messages[f"ticket IPv{version}"] = {
            "sealed": sealed.decode(),
            "shares": shares,
            "address": address,
        }
        seal = internals.Seal(ip_address(address).packed, ISSUED_S, b"a-share", home.encode())
        messages[f"seal IPv{version}"] = {"sealed": key.seal(seal).decode(), "address": address}
    return messages


def _tunnel():
    keys, messages = TunnelKeys(secret("site")), {}
    sealer = internals.Sealer(keys)
    messages["fixed ports"] = {"mbox": keys.fixed_ports.mbox, "chm": keys.fixed_ports.chm}
    for version, texts in (
        (4, ("198.18.1.1", "198.18.2.1", "198.51.100.7")),
        (6, ("2001:2::1", "2001:2::2", "2001:db8::7")),
    ):
        mbox, chm, client = (ip_address(text).packed for text in texts)
        outer = ip.Flow(mbox, chm, ip.UDP, *keys.fixed_ports)
        flow = ip.Flow(client, chm, ip.UDP, 40000, 53)
        inner = ip.udp_packet(flow, b"a question")
        # The flags say: distinct, a probe, and replies return through the tunnel.
        capability = Capability(11, keys.key_id, 3, 0xA1B2C3D4, ISSUED_S * 10**6, 77, 513, 0)
        payload = sealer.seal(capability.encode(), flow) + inner
        messages[f"capability IPv{version}"] = {
            "packet": ip.udp_packet(outer, payload, 0, is_tunnel=True).hex(),
            "mbox": texts[0],
            "fields": capability,
            "inner": inner.hex(),
        }
        reply = ip.udp_packet(flow.reverse(), b"an answer")
        verified = internals.VerifiedSource(capability._replace(flags=24, serial=0), client)
        content = (9, 123_456_789, 4096), (capability,), (verified,), reply, flow.reverse()
        messages[f"feedback IPv{version}"] = {
            "payload": internals.Feedback(keys.key_id, ISSUED_S, *content).encode(sealer).hex(),
            "head": [keys.key_id, ISSUED_S],
            "reading": content[0],
            "capabilities": [capability],
            "verified_sources": [[verified[0], client.hex()]],
            "inner": reply.hex(),
        }
        news = internals.Announcement(ISSUED_S * 10**9, (2**63 + 5, 6), mbox)
        messages[f"announcement IPv{version}"] = {
            "to an mbox": news.encode(internals.ANNOUNCEMENT, keys.announcement).hex(),
            "to a filter": news.encode(internals.ANNOUNCEMENT, keys.filter.announcement).hex(),
            "receipt": news.encode(internals.RECEIPT, keys.filter.receipt).hex(),
            "fields": [news.time_ns, news.pairs, mbox.hex()],
        }
    return messages


def _fleet():
    senders = [[list(range(16)), 3, 1, 64500, 99, 1000.0, 750.0, 0.25, 2.0]]
    marks = [[17, 255], [4_000_000_000, 4]]
    arrays = (
        np.array(list(map(tuple, rows)), kind)
        for rows, kind in ((senders, internals.SENDER), (marks, internals.MARK))
    )
    summary = internals.Summary(2.5e6, True, 1.5, {HOST: internals.SiteSummary(*arrays)})
    series = internals.Series(12345, np.arange(300, dtype="f4"), np.arange(60, dtype="f4") / 64)
    report = internals.BottleneckReport(["link 198.18.2.1"], summary, series, ["b"])
    keyed_hash = internals.fleet_hash(SimpleNamespace(secrets=[secret("mbox")]))
    return {
        "heartbeat": {
            "text": internals.Heartbeat.of("a run", ISSUED_S, 3.5, [report], 0).model_dump_json(),
            "senders": senders,
            "marks": marks,
        },
        "fleet hash": {"of": list(range(16)), "is": keyed_hash(bytes(range(16)), 0)},
    }


def _shares():
    demand, weight = [1, 50, 1e9, 1e9], [1, 1, 1, 3]
    shares = max_min(100, np.array(demand, "f4"), np.array(weight, "f4"))
    return {"max_min": {"demand": demand, "weight": weight, "shares": shares.tolist()}}
