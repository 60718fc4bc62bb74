"""The admin process: metrics, the API, the dashboard, and the store of blocks.

A block refuses a target, which is a network, an AS or a pseudonym. The view is this process's
read-only picture of the daemon's other processes.
"""
