"""Policies: functions that divide a capacity among senders. A new built-in policy goes here.

A claim is what one sender asks for and has lately got. A share is the rate that it may use. A tier
is a group of premium senders, with a weight or a reserved part of the capacity. The allocator
applies a site's tiers and then its policy, to requests and to packets alike.
"""
