"""Small parts that every layer uses: units, addresses, keys, hashing and shared arrays.

A verdict is the policer's decision on a packet. A refusal is the reason why a packet was not
believed. Code belongs here only if it knows nothing of senders, requests or tunnels.
"""
