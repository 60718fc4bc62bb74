"""An HTTP server: accepts connections, parses requests, and reports how each one ended.

A head is a message's first line and its header fields. A reply is a response that mpproxy makes
itself. An outcome is the word for how a request ended, such as `relayed` or `over_share`. A
downstream is one request and the way back to its client. `h1` and `h2` each implement it, and so
would a new version of HTTP. The mbox, the AS's proxy and the local client all use this server,
each with its own request handler.
"""
