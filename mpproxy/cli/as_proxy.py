"""The `as-proxy` commands."""

import json
import time
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from mpproxy.cli.options import CONFIG, CaFile, Json, group, parse, refusals_fail
from mpproxy.config import load
from mpproxy.config.schema.as_proxy import AsProxyConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.values import parse_duration, parse_public_key, parse_public_url
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.rpki_authority import from_now
from mpproxy.runtime import logs
from mpproxy.system.atomic_write import replace

app = group("Run (with -c FILE) and register a source AS's authentication proxy.")


@app.callback(invoke_without_command=True)
def _run(context: typer.Context, file: Annotated[Path | None, CONFIG] = None) -> None:
    from mpproxy.daemon.as_proxy import run_as_proxy

    if context.invoked_subcommand:
        if file:
            raise typer.BadParameter(f"put it after {context.invoked_subcommand}", param_hint="-c")
        return
    assert file  # With no arguments, the help is shown.
    config = load.load(file, AsProxyConfig, starting=True)
    logs.start(config)
    if not run_as_proxy(config):
        raise typer.Exit(1)


@app.command()
def key(file: Annotated[Path, CONFIG]) -> None:
    """Print the public key of a deployment (from mbox.yaml) or of a proxy."""
    document = load.read(file)
    config = load.validate(document, load.kind_of(document), file)
    owner = config.source_as if isinstance(config, MboxConfig) else config
    if not (identity := getattr(owner, "identity", None)):
        raise typer.BadParameter("it is neither a proxy's file, nor an mbox's with source_as")
    print(identity.public.hex())


@app.command()
def register(
    file: Annotated[Path, CONFIG],
    deployment: Annotated[
        str | None, typer.Option(metavar="KEY", help="Needed if the file lists several.")
    ] = None,
    serial: Annotated[
        int | None,
        typer.Option(min=0, max=2**63 - 1, help="Higher than the last. [default: Unix time]"),
    ] = None,
    lifetime: str = "365d",
    output: Annotated[Path, typer.Option("--output", "-o")] = Path("registration.json"),
) -> None:
    """Write a registration, for `mpproxy rpki sign` to sign."""
    config = load.load(file, AsProxyConfig)
    lifetime_ns = parse(parse_duration, lifetime, "--lifetime")
    keys = [each.key for each in config.deployments]
    chosen = [parse(parse_public_key, deployment, "--deployment")] if deployment else keys
    if len(chosen) > 1 or chosen[0] not in keys:
        listed = ", ".join(key.hex() for key in keys)
        raise typer.BadParameter(f"choose one of {listed}", param_hint="--deployment")
    dates = from_now(timedelta(microseconds=lifetime_ns // 1000))
    registration = config.registration(
        chosen[0], int(time.time()) if serial is None else serial, dates
    )
    replace(output, registration.model_dump_json(indent=2) + "\n", 0o644)
    print(f"wrote {output}, with serial {registration.serial}\nNext: mpproxy rpki sign {output}")


@app.command()
def submit(
    registration: Annotated[Path, typer.Argument(exists=True, dir_okay=False)],
    to: Annotated[list[str], typer.Option(metavar="URL", help="An mbox. Repeat it for each.")],
    checklists: Annotated[
        list[Path] | None,
        typer.Argument(exists=True, dir_okay=False, help="[default: REGISTRATION, ending in .sig]"),
    ] = None,
    ca_file: CaFile = None,
    as_json: Json = False,
) -> None:
    """Upload a signed registration. The exit status is 1 unless every mbox accepts it."""
    from mpproxy.as_proxy.submit import submit_all

    mboxes = [parse(parse_public_url, url, "--to") for url in to]
    context = parse(lambda _: origin_context(ca_file), "", "--ca-file")
    if not (paths := checklists or [registration.with_suffix(".sig")])[0].exists():
        raise typer.BadParameter(
            f"{paths[0]} does not exist; run `mpproxy rpki sign {registration}`"
        )
    with refusals_fail(registration, as_json):
        upload = RegistrationUpload.of(
            registration.read_bytes(), [path.read_bytes() for path in paths]
        )
    faults = submit_all(upload, mboxes, context)
    if as_json:
        print(json.dumps({url: {"accepted": not fault} | fault for url, fault in faults.items()}))
    for url, fault in () if as_json else faults.items():
        if fault.get("check") == "connection":
            print(f"{url}: not reached: {fault['detail']}")
        else:
            print(f"{url}: {': '.join(('refused', *fault.values())) if fault else 'accepted'}")
    if any(faults.values()):
        raise typer.Exit(1)
