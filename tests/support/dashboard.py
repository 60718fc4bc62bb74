"""The dashboard in headless Chromium, and origins that misbehave."""

import os
import threading
from pathlib import Path

from playwright.sync_api import expect

from tests.support.wire import OK

DESKTOP, PHONE = {"width": 1200, "height": 800}, {"width": 390, "height": 800}
ERROR = b"HTTP/1.1 500 Internal Server Error\r\nContent-Length: 0\r\n\r\n"
OTHER_SITE = "other.test"

_PATIENCE_MS = 30_000
# Whatever sticks out of its card or of the page, or has text that is too small to read.
_MISFITS = """() => [...document.querySelectorAll("body *")].filter((each) => {
    const hasText = [...each.childNodes].some((node) => node instanceof Text && node.data.trim());
    const isTiny = hasText && parseFloat(getComputedStyle(each).fontSize) < 11;
    const box = (each.parentElement.closest(".card") ?? document.body).getBoundingClientRect();
    return each.checkVisibility() && (isTiny || each.getBoundingClientRect().right > box.right + 1);
}).map((each) => each.outerHTML.slice(0, 80))"""


class Dashboard:
    """Set MPPROXY_SCREENSHOTS to a folder, and `check_layout` leaves its pictures there."""

    def __init__(self, page, url):
        self.page, self._url, self._faults = page, url, []
        page.on("pageerror", lambda error: self._faults.append(error))
        page.on("request", lambda asked: asked.url.startswith(url) or self._faults.append(asked))
        page.set_viewport_size(DESKTOP)
        page.goto(url)

    def wait_for(self, selector, text):
        expect(self.page.locator(selector).filter(has_text=text).first).to_be_visible(
            timeout=_PATIENCE_MS
        )

    def wait_for_headline(self, level, text):
        self.wait_for(f"#state.{level}", text)

    def look_up(self, address):
        self.page.fill("#address", address)
        self.page.press("#address", "Enter")

    def check_layout(self, name):
        for width, size in (("phone", PHONE), ("desktop", DESKTOP)):
            self.page.set_viewport_size(size)
            if folder := os.environ.get("MPPROXY_SCREENSHOTS"):
                self.page.screenshot(path=Path(folder, f"{name}-{width}.png"), full_page=True)
            assert self.page.evaluate(_MISFITS) == []
        assert self._faults == []


def holding(*targets):
    """An answer for `Origin` that holds these targets, or all, until its `release` is set."""

    def answer(wire, head):
        if not targets or head.target in targets:
            answer.release.wait(60)
        return wire.send(OK)

    answer.release = threading.Event()
    return answer


def open_sites(origin, *hosts):
    """Settings for sites that share an origin, and redirect nobody."""
    return [
        {"host": h, "origin": origin.url, "redirect": {"exempt": {"path": "/*"}}} for h in hosts
    ]


def own_dashboard(page, mbox):
    return Dashboard(page, f"http://localhost:{mbox.admin_port}/")
