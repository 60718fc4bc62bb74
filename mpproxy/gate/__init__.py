"""Decides whether a request may go to the origin, and as which sender. A new proof goes here.

A challenge makes a client prove its address: a redirect, a chain of redirects through several
mboxes (multipath), or a detour to the proxy of its own AS (source AS). A client that passes gets a
token. The carrier is where the token travels: in the host name, or in a cookie. An exemption names
requests that need no token. A new proof implements `challenges.Challenge`.
"""
