"""The service that an AS (autonomous system) runs, to vouch for its own customers' addresses.

A deployment is one operator's set of mboxes. The keyring holds the key that the proxy shares with
each mbox, and a lease is one such key while it is valid.
"""
