"""What each sender asks for: Chrome's header fields, its own cookies, and never one URL twice."""

import itertools
from ipaddress import ip_network

from mpproxy.lab.testbed.addresses import SITE

#: Linux lets any user bind any of these, so each sender has a real source address.
SENDERS_NETWORK = ip_network("127.77.0.0/16")

Fields = list[tuple[str, str]]

_PAGE_PATH = b"/articles/%d/a-story-of-some-length?from=front-page"
_IMAGE_PATH = b"/media/2024/photo-%d.webp?width=640"
_PAGE_FIELDS = [
    ("Upgrade-Insecure-Requests", "1"),
    (
        "Accept",
        "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,"
        "*/*;q=0.8,application/signed-exchange;v=b3;q=0.7",
    ),
    ("Sec-Fetch-Site", "same-origin"),
    ("Sec-Fetch-Mode", "navigate"),
    ("Sec-Fetch-User", "?1"),
    ("Sec-Fetch-Dest", "document"),
]
_IMAGE_FIELDS = [
    ("Accept", "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8"),
    ("Sec-Fetch-Site", "same-origin"),
    ("Sec-Fetch-Mode", "no-cors"),
    ("Sec-Fetch-Dest", "image"),
]
_LANGUAGES = "en-US,en;q=0.9", "de-DE,de;q=0.9,en;q=0.8", "fr-FR,fr;q=0.9", "pt-BR,pt;q=0.9"
_REQUESTS_PER_PAGE = 3  # The page and two images.

_serials = itertools.count(1_000_000)


def next_target() -> tuple[bytes, bool]:
    """Returns a path that has not been asked for, and whether it is a page's or an image's."""
    serial = next(_serials)
    is_page = not serial % _REQUESTS_PER_PAGE
    return (_PAGE_PATH if is_page else _IMAGE_PATH) % serial, is_page


class ChromeUser:
    """One sender, with an address and a cookie jar."""

    def __init__(self, number: int, scheme: str) -> None:
        self.address = str(SENDERS_NETWORK[1 + number])
        self.home = f"{scheme}://{SITE}"
        self.cookies = {
            "_ga": f"GA1.1.{1_400_000_000 + number}.1718000000",
            "_ga_X4K9T2M7QB": f"GS1.1.{1_718_000_000 + number}.3.1.1718000420.0.0.0",
        }
        self._number = number

    def fields(self, is_page: bool) -> Fields:
        """Returns a request's fields, but for Host and Connection, which HTTP/2 does not have."""
        version = 120 + self._number % 11
        agent = (
            "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
            f"Chrome/{version}.0.0.0 Safari/537.36"
        )
        brands = f'"Chromium";v="{version}", "Google Chrome";v="{version}", "Not.A/Brand";v="24"'
        return [
            ("sec-ch-ua", brands),
            ("sec-ch-ua-mobile", "?0"),
            ("sec-ch-ua-platform", '"Windows"'),
            ("User-Agent", agent),
            *(_PAGE_FIELDS if is_page else _IMAGE_FIELDS),
            ("Referer", f"{self.home}/sections/{self._number}/latest"),
            ("Accept-Encoding", "gzip, deflate, br, zstd"),
            ("Accept-Language", _LANGUAGES[self._number % len(_LANGUAGES)]),
            ("Cookie", "; ".join(map("=".join, self.cookies.items()))),
        ]
