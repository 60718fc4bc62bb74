"""Headless Chromium, from PATH."""

import base64
import hashlib
import json
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import sync_playwright

from tests.support.skips import skip_unless_root


@contextmanager
def chromium(*flags):
    options = _options("127.0.0.1", flags)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(**options).new_page()


@contextmanager
def chromium_with_profile(preferences, port, *flags):
    """Has a user's own settings, and reaches every name under .test at this port."""
    options = _options(f"127.0.0.1:{port}", flags)
    with tempfile.TemporaryDirectory() as profile, sync_playwright() as playwright:
        Path(profile, "Default").mkdir()
        Path(profile, "Default/Preferences").write_text(json.dumps(preferences))
        with playwright.chromium.launch_persistent_context(profile, **options) as context:
            yield context.pages[0]


def _options(address, flags):
    if not (path := shutil.which("chromium")):
        skip_unless_root("chromium is not on PATH")
    names = f"--host-resolver-rules=MAP *.test {address}, MAP localhost 127.0.0.1, MAP * ~NOTFOUND"
    return {"executable_path": path, "args": [names, "--no-proxy-server", "--disable-quic", *flags]}


def trusting(cert_file):
    """The flag that makes Chromium accept this certificate, and no other."""
    key = x509.load_pem_x509_certificate(cert_file.read_bytes()).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    return f"--ignore-certificate-errors-spki-list={base64.b64encode(digest.digest()).decode()}"


def submit(page, **values):
    for name, value in values.items():
        page.fill(f"[name={name}]", value)
    with page.expect_navigation():
        page.click("button")
    return said(page)


def said(page):
    return page.inner_text("body").split("\n")[0]
