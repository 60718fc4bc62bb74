"""Shares state among mboxes, over Redis. No packet and no request ever waits for Redis.

A fleet is the mboxes that use one Redis prefix, and each of them is a member. A heartbeat carries
a member's bottleneck reports. A replicated map, such as the blocks, is a table of which every
member keeps a whole copy.
"""
