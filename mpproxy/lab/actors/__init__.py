"""The programs that run inside a testbed: clients, attackers, origins and altered mboxes.

An actor that sends a flood refuses to run anywhere but in a testbed.
"""
