"""The I/O of multi-context TLS (mcTLS), at the mbox and at the victim.

The middlebox is the mbox's part: it proves and polices a sender, and relays frames that it cannot
read. The bridge is the victim's part: it turns the frames back into HTTP/1.1. `auth.mctls` has the
protocol, and defines its terms.
"""
