"""Makes a request wait for its place at the origin: the event loop's side of `core.requests`.

A permit is one request's right to the origin's time. A long-lived request, such as a WebSocket or
a slow download, counts against `limits.streams_per_sender`. It gives its place back if it waits on
its client or on an event, and not on the origin's work.
"""
