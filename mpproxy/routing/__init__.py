"""Reads Internet routing data: IP-to-AS tables, BGP dumps, traceroutes and AS relationships.

An AS (autonomous system) is one operator's network. Policies use this data to group senders,
multipath proofs to choose mboxes with disjoint paths, and `mpproxy plan` to price a detour.
"""
