"""The `rpki` commands."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from mpproxy.auth.refusals import Check, CheckFailed, require
from mpproxy.auth.rpki.certificates import ResourceCertificate
from mpproxy.auth.rpki.checklists import FILE_NAME, Checklist, peek
from mpproxy.auth.rpki.resources import Resources
from mpproxy.auth.rpki.validation import Validator
from mpproxy.cli.options import Json, existing, group, parse, refusals_fail
from mpproxy.config.schema.registration import Registration
from mpproxy.config.values import parse_duration
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.pki import rpki_authority as authorities
from mpproxy.pki.rpki_authority import FOLDER, TAL
from mpproxy.pki.rpki_cache import USUAL_CACHE, RpkiCache, read_locator
from mpproxy.system.atomic_write import replace

app = group("RPKI signed checklists (RFC 9323), by which an AS registers its proxy.")

_File = Annotated[Path, typer.Argument(exists=True, dir_okay=False)]
_Folder = Annotated[Path, typer.Option(help="The development CA's.")]


@app.command()
def init(
    resources: Annotated[
        list[str] | None, typer.Argument(help="What the CA holds. [default: everything]")
    ] = None,
    folder: _Folder = FOLDER,
) -> None:
    """Make a development trust anchor, a CA under it, and the cache that they publish to."""
    held = _resources(resources, "RESOURCES") or authorities.EVERYTHING
    try:
        authorities.write_development(folder, held)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--folder") from None
    print(f"{folder / 'ca.cer'} holds {held}. Add to mbox.yaml, under source_as:\n")
    print(f"  tals: [{folder / TAL}]\n  cache: {folder / 'cache'}")


@app.command()
def inspect(file: _File, as_json: Json = False) -> None:
    """Print a certificate's or a checklist's resources. Nothing is verified."""
    with refusals_fail(file, as_json):
        found = _open(file)
    if _is_signed_object(file.read_bytes()) and not isinstance(found, Checklist):
        typer.echo(f"{file} is not a checklist; this is the certificate inside it.", err=True)
    if as_json:
        print(json.dumps(_resources_as_json(found.resources)))
        return
    certificate = found.signer if isinstance(found, Checklist) else found
    print(f"resources  {found.resources}")
    print("valid      {} to {}".format(*certificate.dates))
    print(f"issuer     {ascii(certificate.issuer_uri)[1:-1] or 'itself'}")
    for name, digest in found.entries if isinstance(found, Checklist) else ():
        print(f"file       {digest.hex()}  {name or ''}")


@app.command()
def sign(
    file: _File,
    resources: Annotated[
        list[str] | None,
        typer.Option(
            "--resources",
            "-r",
            help="Like AS64500,192.0.2.0/24. [default: those of a registration that the CA holds]",
        ),
    ] = None,
    cert: Annotated[Path, existing("The CA's certificate.")] = FOLDER / "ca.cer",
    key: Annotated[Path, existing("The CA's key.")] = FOLDER / "ca.key",
    cert_uri: Annotated[
        str | None, typer.Option(help="Where that is published. [default: as the cache has it]")
    ] = None,
    crl_uri: Annotated[
        str | None, typer.Option(help="Where the CA's CRL is. [default: by its manifest]")
    ] = None,
    cache: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            file_okay=False,
            help=f"Your RPKI validator's. [default: the development CA's, or {USUAL_CACHE}]",
        ),
    ] = None,
    lifetime: str = "365d",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="[default: FILE, ending in .sig]")
    ] = None,
) -> None:
    """Sign a file with a CA's AS numbers and addresses."""
    lifetime_ns = parse(parse_duration, lifetime, "--lifetime")
    data = file.read_bytes()
    if (output := output or file.with_suffix(".sig")).resolve() == file.resolve():
        raise typer.BadParameter("that is the file to be signed", param_hint="--output")
    if not FILE_NAME.fullmatch(file.name):
        raise typer.BadParameter(
            "its name may have only letters, digits and ._-", param_hint="FILE"
        )
    for uri in filter(None, (cert_uri, crl_uri)):
        if not re.fullmatch("rsync://[!-~]+", uri):
            raise typer.BadParameter(f"{uri} is not an rsync:// URI")
    try:
        authority, certificate = authorities.open_authority(cert, key, cert_uri, crl_uri, cache)
    except (ValueError, CheckFailed) as error:
        raise typer.BadParameter(str(error)) from None
    claimed = _resources(resources, "--resources") or _registered(data, certificate.resources)
    if beyond := claimed.outside(certificate.resources.inheriting(claimed)):
        raise typer.BadParameter(f"{cert} does not hold {beyond}", param_hint="--resources")
    dates = authorities.from_now(timedelta(microseconds=lifetime_ns // 1000))
    replace(output, authority.sign({file.name: data}, claimed, dates), 0o644)
    print(f"wrote {output}, for {claimed}, until {dates[1]}")


@app.command()
def verify(
    files: Annotated[
        list[Path],
        typer.Argument(
            exists=True,
            dir_okay=False,
            help="Checklists (.sig) and the files that they sign, or CAs' certificates (.cer).",
        ),
    ],
    tal: Annotated[list[Path], existing("A trust anchor locator.")] = [FOLDER / TAL],  # noqa: B006
    cache: Annotated[
        Path, typer.Option(exists=True, file_okay=False, help="Your RPKI validator's.")
    ] = FOLDER / "cache",
    at: Annotated[datetime | None, typer.Option(help="In UTC. [default: now]")] = None,
    as_json: Json = False,
) -> None:
    """Validate up to a trust anchor. A registration must also lie within its checklists."""
    locators = [parse(lambda name: read_locator(Path(name)), str(path), "--tal") for path in tal]
    now = at.replace(tzinfo=UTC) if at else datetime.now(UTC)
    validator = Validator(locators, RpkiCache(cache), now)
    held = Resources()
    signed = [path for path in files if path.suffix.lower() not in (".sig", ".cer")]
    if len(signed) == len(files):
        raise typer.BadParameter("none ends in .sig or .cer", param_hint="FILES")
    checklists: dict[bytes, Checklist] = {}
    for path in (path for path in files if path not in signed):
        with refusals_fail(path, as_json):
            if path.suffix.lower() == ".cer":
                held |= validator.authority(authorities.read_certificate(path.read_bytes(), "it"))
            else:
                der = path.read_bytes()
                checklists[der] = validator.checklist(der)
                held |= checklists[der].resources
    for path in signed:
        with refusals_fail(path, as_json):
            data = path.read_bytes()
            its = [der for der, checklist in checklists.items() if checklist.lists(data)]
            require(its, Check.FILE_HASH, "no checklist lists it")
            if registration := _registration_in(data):
                registration.check_terms(registration.deployment, now)
                RegistrationUpload.of(data, its).check_signatures(validator)
    if checklists and not signed:
        typer.echo("No signed file was checked. To check one, name it too.", err=True)
    print(
        json.dumps({"valid": True} | _resources_as_json(held)) if as_json else f"valid, for {held}"
    )


@app.command()
def revoke(checklist: _File, folder: _Folder = FOLDER) -> None:
    """Have the development CA revoke a checklist."""
    with refusals_fail(checklist, False):
        found = _open(checklist)
        try:
            crl = authorities.revoke(
                folder, found.signer if isinstance(found, Checklist) else found
            )
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
    print(f"{crl} now lists it")


def _open(file: Path) -> Checklist | ResourceCertificate:
    data = file.read_bytes()
    is_other = file.suffix.lower() in (".crl", ".tal")
    require(not is_other, Check.FORMAT, "only a certificate or a checklist has resources")
    return peek(data) if _is_signed_object(data) else authorities.read_certificate(data, "the file")


def _is_signed_object(data: bytes) -> bool:
    """Whether DER data is a CMS signed object, by the signedData OID after its first header."""
    return b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02" in data[:17]


def _resources_as_json(resources: Resources) -> dict[str, object]:
    return {"asns": resources.spell_asns(), "addresses": resources.spell_addresses()}


def _resources(texts: list[str] | None, option: str) -> Resources:
    items = " ".join(texts or ()).replace(",", " ")
    return parse(lambda text: Resources.parse(text.split()), items, option)


def _registration_in(data: bytes) -> Registration | None:
    with suppress(CheckFailed):
        return Registration.parse(data)
    return None


def _registered(data: bytes, held: Resources) -> Resources:
    """Returns the resources that a registration claims and this CA holds.

    Another CA may sign for the rest.
    """
    if not (registration := _registration_in(data)):
        raise typer.BadParameter("say what to sign the file with", param_hint="--resources")
    held = held.inheriting(registration.resources)
    items = [str(registration.asn), *map(str, registration.prefixes)]
    ours = Resources.parse(item for item in items if not Resources.parse([item]).outside(held))
    if not ours:
        raise typer.BadParameter(f"the CA holds none of {registration.resources}")
    if rest := registration.resources.outside(ours):
        typer.echo(f"The CA does not hold {rest}: another checklist must cover that.", err=True)
    return ours
