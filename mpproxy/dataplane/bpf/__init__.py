"""Loads the eBPF programs in kernel/, attaches them to devices, and mirrors their structs.

A map is a table that a program shares with Python. A ring carries events from a program up to
Python. XDP is the hook in a device's driver, and tc is the later hook that every device has.
"""
