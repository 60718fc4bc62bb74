"""The I/O of multi-context TLS (mcTLS), at the mbox and at the victim.

The middlebox is the mbox's part: it proves and polices a sender, and relays frames that it cannot
read. The endpoint is the victim's part: it verifies each request, and seals the response. Both
leave every decision to the `Pipeline`. `auth.mctls` has the protocol, and defines its terms.
"""
