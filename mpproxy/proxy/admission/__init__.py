"""Makes a request wait for its place at the origin: the event loop's side of `core.requests`.

A permit is one request's right to the origin's time. A long-lived request, such as a WebSocket or
a slow download, waits on its client and not on the origin. It gives its place back, and counts
against `limits.streams_per_sender`.
"""
