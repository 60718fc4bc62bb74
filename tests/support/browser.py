"""Headless Chromium, from PATH."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.skips import skip_unless_root


@contextmanager
def chromium(*flags):
    if not (path := shutil.which("chromium")):
        skip_unless_root("chromium is not on PATH")
    names = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND"
    with sync_playwright() as playwright:
        arguments = [names, "--no-proxy-server", "--disable-quic", *flags]
        yield playwright.chromium.launch(executable_path=path, args=arguments).new_page()


def submit(page, **values):
    for name, value in values.items():
        page.fill(f"[name={name}]", value)
    with page.expect_navigation():
        page.click("button")
    return said(page)


def said(page):
    return page.inner_text("body").split("\n")[0]
