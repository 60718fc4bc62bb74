"""The `pseudonym` commands."""

import hashlib
import json
import secrets
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from mpproxy.auth import pseudonyms
from mpproxy.cli.options import Json, group, parse
from mpproxy.config import load
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.config.values import parse_duration, parse_site_name
from mpproxy.core.base.units import SECOND
from mpproxy.pki.credential_files import read_private_key, read_public_key
from mpproxy.system.atomic_write import create

app = group("Values for X-Pseudonym, by which a premium client is known at any address.")

_DAY_NS = 86400 * SECOND


@app.command()
def issue(
    site: Annotated[str, typer.Option(metavar="NAME")],
    tier: Annotated[str, typer.Option(metavar="NAME")],
    file: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="The mbox's file.")
    ] = None,
    key: Annotated[
        str | None, typer.Option(metavar="FILE", help="The victim's own signing key.")
    ] = None,
    client: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="All that are issued for one name are one sender."),
    ] = None,
    lifetime: Annotated[str | None, typer.Option(help="Like 30d. [default: the site's]")] = None,
    as_json: Json = False,
) -> None:
    """Print a value for X-Pseudonym."""
    host = parse(parse_site_name, site, "--site")
    lifetime_ns = _DAY_NS
    signer = parse(lambda name: read_private_key(Path(name)), key, "--key") if key else None
    if file:
        config = load.load(file, MboxConfig)
        settings = _site(config, host, tier)
        host = settings.host
        lifetime_ns = settings.pseudonyms.lifetime
        derived = pseudonyms.signing_key(config.secrets[0])
        accepted = [read_public_key(path) for path in settings.pseudonyms.public_key_files]
        if (signer := signer or derived).public_key() not in (accepted or [derived.public_key()]):
            raise typer.BadParameter(
                "the site would not accept it; sign with a key whose public half is under its "
                "pseudonyms.public_key_files",
                param_hint="--key",
            )
    if not signer:
        raise typer.BadParameter("give -c FILE, or the victim's own --key FILE")
    if not tier.isascii() or len(tier) > pseudonyms.LONGEST_TIER:
        raise typer.BadParameter("no tier can have that name", param_hint="--tier")
    if lifetime:
        lifetime_ns = parse(parse_duration, lifetime, "--lifetime")
    digest = hashlib.sha256(client.encode()).digest() if client else secrets.token_bytes(32)
    expiry_s = int(time.time()) + max(lifetime_ns // SECOND, 1)
    pseudonym = pseudonyms.Pseudonym(pseudonyms.id_for(host, digest), expiry_s, tier)
    value = pseudonyms.issue(signer, host, pseudonym)
    print(json.dumps({"pseudonym": value} | _describe(pseudonym)) if as_json else value)


def _site(config: MboxConfig, host: str, tier: str) -> Site:
    site = next((s for s in config.sites if host in (s.host, *s.aliases)), None)
    if not site:
        hosts = ", ".join(s.host for s in config.sites)
        raise typer.BadParameter(f"no such site; choose from {hosts}", param_hint="--site")
    if tier not in site.premium:
        remedy = f"choose from {', '.join(site.premium)}" if site.premium else "add it to premium"
        raise typer.BadParameter(f"{site.host} has no such tier; {remedy}", param_hint="--tier")
    return site


@app.command()
def inspect(value: str, as_json: Json = False) -> None:
    """Print a pseudonym's id, tier and expiry. Its signature is not checked."""
    if not (pseudonym := pseudonyms.read(value.strip())):
        raise typer.BadParameter("that is not a pseudonym", param_hint="VALUE")
    about = _describe(pseudonym)
    if as_json:
        print(json.dumps(about))
        return
    expiry = datetime.fromtimestamp(min(pseudonym.expiry_s, 1 << 37), UTC)
    print(f"id       {about['id']}\ntier     {pseudonym.tier!r}\nexpires  {expiry}")


def _describe(pseudonym: pseudonyms.Pseudonym) -> dict[str, object]:
    return {"id": pseudonym.id.hex(), "tier": pseudonym.tier, "expires": pseudonym.expiry_s}


@app.command()
def keygen(file: Annotated[Path, typer.Argument(help="Where to write the private half.")]) -> None:
    """Make a signing key for the victim to keep, and its public half for the mboxes."""
    public_file = file.with_name(f"{file.name}.pub")
    key = Ed25519PrivateKey.generate()
    if file.exists() or public_file.exists():
        raise typer.BadParameter(f"{file} or {public_file} exists; choose another name")
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    public = key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    create(file, private.decode(), 0o600)
    create(public_file, public.decode(), 0o644)
    print(f"wrote {file}: keep it at the victim")
    print(f"wrote {public_file}: list it under the site's pseudonyms.public_key_files")
