"""The loads. Each is made for one contender, and then runs once in each of its turns."""

import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import cycle

from mpproxy.http import cookies
from mpproxy.lab.experiments.http_rate.clients import (
    CIPHER,
    GROUP,
    H1LoadClient,
    H2LoadClient,
    Listener,
    LoadClient,
)
from mpproxy.lab.experiments.http_rate.contenders import DOWNLOAD_BYTES, DOWNLOAD_PATH
from mpproxy.lab.experiments.http_rate.visitors import ChromeUser, next_target
from mpproxy.lab.testbed.loopback import LOOPBACK, Loopback
from mpproxy.lab.testbed.namespaces import LabError

#: Works for about so many seconds, and returns how much was done, in the job's unit.
Load = Callable[[float], float]
#: Yields whenever it waits for the server, so that other exchanges can go on.
Exchange = Iterator[None]

_STREAMS = 8  # An HTTP/2 connection asks for this many at once, as for a page's assets.
_ENROLLING_PART = 32  # One user in so many enrols at a time, so that the site stays calm.
_LONGEST_ENROLMENT_S = 20
_H2LOAD_URLS = 50_000
_SET_COOKIE = re.compile(r"(?im)^set-cookie: ([^=]+)=([^;\r]*)")
_LOCATION = re.compile(r"(?im)^location: \w+://[^/]+(\S+)")
_ENDED = object()


def _interleave(exchanges: Iterator[Exchange], at_once: int) -> int:
    """Runs the exchanges, `at_once` at a time, and returns their number.

    It blocks on the one that has waited longest. Servers answer nearly in order, so that keeps
    them as busy as epoll would, for fewer system calls.
    """
    waiting: deque[Exchange] = deque()
    count = 0
    for exchange in exchanges:
        count += 1
        next(exchange)
        waiting.append(exchange)
        while len(waiting) >= at_once:
            if next(oldest := waiting.popleft(), _ENDED) is not _ENDED:
                waiting.append(oldest)
    while waiting:
        if next(oldest := waiting.popleft(), _ENDED) is not _ENDED:
            waiting.append(oldest)
    return count


def _repeat(begin: Callable[[], Exchange], seconds: float) -> Iterator[Exchange]:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        yield begin()


def _client(listener: Listener, user: ChromeUser, streams: int = 1) -> LoadClient:
    if listener.wire == "h2":
        return H2LoadClient(listener, user, streams)
    return H1LoadClient(listener, user)


def _first_exchange(client: LoadClient) -> Exchange:
    yield from client.connect()
    client.ask()
    yield
    client.read()


def check_answers(listener: Listener, user: ChromeUser) -> None:
    """Makes one request. Raises `NoHttp2`, or another `LabError` if the answer is wrong."""
    with closing(_client(listener, user)) as client:
        _interleave(iter([_first_exchange(client)]), 1)


def enrol(listener: Listener, users: list[ChromeUser]) -> None:
    """Has each user browse, and keep the mbox's cookies, until it has a token and is a regular."""
    listener = listener._replace(wire="plain" if listener.wire == "plain" else "tls")

    def visit(user: ChromeUser) -> Exchange:
        path = b"/"
        deadline = time.monotonic() + _LONGEST_ENROLMENT_S
        with closing(H1LoadClient(listener, user)) as client:
            yield from client.connect()
            while cookies.REGULAR not in user.cookies:  # It is given only while the site is calm.
                if time.monotonic() > deadline:
                    raise LabError(f"it did not make {user.address} a regular")
                client.prepare(200, 302)
                client.ask_for(path)
                yield
                head = client.read()[0].decode()
                user.cookies.update(_SET_COOKIE.findall(head))
                path = location[1].encode() if (location := _LOCATION.search(head)) else b"/"

    _interleave(map(visit, users), 1 + len(users) // _ENROLLING_PART)


def open_connections(
    stack: ExitStack, listener: Listener, users: list[ChromeUser], at_once: int, streams: int = 1
) -> list[LoadClient]:
    """Returns a connection for each user, which has been used once."""
    clients = [stack.enter_context(closing(_client(listener, user, streams))) for user in users]
    _interleave(map(_first_exchange, clients), at_once)
    return clients


def requests(stack: ExitStack, listener: Listener, users: list[ChromeUser], at_once: int) -> Load:
    """Every user keeps a connection. They take turns, with `at_once` requests in progress."""
    streams = min(_STREAMS, at_once) if listener.wire == "h2" else 1
    at_once //= streams
    idle = deque(open_connections(stack, listener, users, at_once, streams))

    def exchange() -> Exchange:
        client = idle.popleft()
        client.ask()
        yield
        client.read()
        idle.append(client)

    return lambda seconds: streams * _interleave(_repeat(exchange, seconds), at_once)


def handshakes(listener: Listener, users: list[ChromeUser], at_once: int) -> Load:
    """Each request has a connection of its own."""
    turns = cycle(users)

    def exchange() -> Exchange:
        with closing(_client(listener, next(turns))) as client:
            yield from _first_exchange(client)

    return lambda seconds: _interleave(_repeat(exchange, seconds), at_once)


def download(stack: ExitStack, listener: Listener, user: ChromeUser) -> Load:
    """One whole download, however long it takes."""
    client = stack.enter_context(closing(H1LoadClient(listener, user)))
    _interleave(iter([_first_exchange(client)]), 1)

    def run(_seconds: float) -> float:
        client.ask_for(DOWNLOAD_PATH)
        if (body_bytes := client.read()[1]) != DOWNLOAD_BYTES:
            raise LabError(f"it sent {body_bytes} bytes of {DOWNLOAD_BYTES}")
        return body_bytes / 1e6

    return run


def h2load(bed: Loopback, listener: Listener, user: ChromeUser, at_once: int) -> Load:
    """A second opinion on HTTP/2, from one sender. Its connections all walk one list of URLs."""
    urls = bed.folder / f"urls.{listener.port}"
    urls.write_text(
        "".join(f"{user.home}{next_target()[0].decode()}\n" for _ in range(_H2LOAD_URLS))
    )
    streams = min(_STREAMS, at_once)
    command = (
        *("h2load", f"--connect-to={LOOPBACK}:{listener.port}", f"--input-file={urls}"),
        *(f"--tls13-ciphers={CIPHER}", f"--groups={GROUP}"),
        *(f"--clients={at_once // streams}", f"--max-concurrent-streams={streams}"),
        *(f"--header={name}: {value}" for name, value in user.fields(is_page=False)),
    )

    def run(seconds: float) -> float:
        output = bed.place.run(
            *command, f"--duration={seconds * 1000:.0f}ms", timeout_s=seconds + 30
        )
        served = re.search(r"status codes: ([1-9]\d*) 2xx, 0 3xx, 0 4xx, 0 5xx", output)
        if not served or " 0 failed, 0 errored" not in output or "protocol: h2" not in output:
            raise LabError(f"it should answer h2load with 200 over HTTP/2:\n{output}")
        return int(served[1])

    return run
