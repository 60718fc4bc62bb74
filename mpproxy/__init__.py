"""mpproxy: a DDoS defence that divides a site's measured capacity by the site's own policy.

An mbox (middlebox) stands before the site. It proves who each sender is, and holds each sender to
a share. The CHM (capability handling module) runs at the victim, the machine being protected, and
reports what arrives there. docs/walkthrough.md follows a request and a packet through the code.

The public Python API is `mpproxy.policy` and `mpproxy.client`. Everything else is internal.
"""
