"""The two ends of the UDP tunnel between an mbox and a CHM, and its wire formats.

Encap is the mbox's end, which stamps and wraps packets. Decap is the CHM's end, which verifies and
unwraps them. Feedback is the CHM's message that returns capabilities. A keepalive is a tunnel
packet with nothing inside. Pass-through forwards clients' packets without terminating their
connections. The tunnel's pair of UDP ports is a secret, which an upstream filter checks.
"""
