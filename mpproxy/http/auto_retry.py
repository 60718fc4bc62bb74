"""Makes one of our own error pages try again by itself. This is only ever for a GET."""

import random
import re
from contextlib import suppress

from mpproxy.http.replies import Reply
from mpproxy.net.channel import TimedOut
from mpproxy.net.connection import BufferedConnection

PASSING_STATUSES = frozenset((429, 502, 503, 504))
_RETRY_AFTER = re.compile(rb"Retry-After: (\d+)")
_GET = re.compile(rb"GET (/\S*) ")
_LONGEST_TARGET = 4000  # A longer one is not echoed.
_NOT_IN_ATTRIBUTE = re.compile(rb'[^!-~]|["<>]')  # No browser sends these as they are.
FIRST_BYTES_S = 0.2  # A browser's request follows its handshake at once.
_PLAIN_WAIT_S = 5  # With no script there is nothing to count the tries, so the wait does not grow.

# The refresh is the fallback. It is not in <noscript>, since a content security policy may block
# the script while scripts are on. It names the URL, and so loses any fragment: with no URL, a
# browser that has a fragment only scrolls to it.
#
# The script cancels that refresh with stop(), and waits 1 to 2 s, then twice as long each time, up
# to 30 to 60 s. A page belongs to a run of tries if it was asked for when the last one reloaded.
# Where storage is forbidden, the script throws before stop(), and so leaves the refresh in force.
# An operator's page may have an image that never arrives, so `load` is awaited for only 3 s.
_RETRY = b"""\
<meta http-equiv="refresh" content="%d%b">
<script>{
const key = "mpproxy_retry";
const [before, at] = (sessionStorage[key] || "0 0").split(" ").map(Number);
const tries = Math.abs(performance.timeOrigin - at) < 5000 ? before : 0;
const seconds = Math.max(%d, Math.min(2 ** tries, 30)) * (1 + Math.random());
const retry = () => {
  if (document.hidden) return document.addEventListener("visibilitychange", retry, {once: true});
  try { sessionStorage[key] = `${tries + 1} ${Date.now()}`; } finally { location.reload(); }
};
new Promise((loaded) => { addEventListener("load", loaded); setTimeout(loaded, 3000); })
  .then(() => setTimeout(() => { stop(); setTimeout(retry, 1000 * seconds); }));
}</script>
"""


def with_retry(reply: Reply, target: bytes) -> Reply:
    """Returns the page with what makes a browser reload it, no sooner than its Retry-After."""
    least_s = int(found[1]) if (found := _RETRY_AFTER.search(reply.fields)) else 1
    plain_s = round(max(least_s, _PLAIN_WAIT_S) * (1 + random.random()))
    body = reply.body + _RETRY % (plain_s, _url_parameter(target), least_s)
    return Reply(reply.status, reply.reason, reply.fields, body, reply.cause)


async def refusal_before_parsing(reply: Reply, connection: BufferedConnection) -> Reply:
    """For a connection that is refused as a whole. Its first bytes tell whether it has a GET."""
    if reply.status not in PASSING_STATUSES:
        return reply
    with suppress(TimedOut):
        deadline = connection.loop.time() + FIRST_BYTES_S
        while not connection.buffer and await connection.fill(deadline):
            pass
    return with_retry(reply, found[1]) if (found := _GET.match(connection.buffer)) else reply


def _url_parameter(target: bytes) -> bytes:
    """Returns the target as a refresh's URL, in a form that can lead only to the same host."""
    if len(target) > _LONGEST_TARGET or _NOT_IN_ATTRIBUTE.search(target):
        return b""
    if target.startswith((b"//", b"/\\")):
        target = b"/." + target  # It would otherwise begin with a host's name.
    return b"; url=" + target.replace(b"&", b"&amp;")
