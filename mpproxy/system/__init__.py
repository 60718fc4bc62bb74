"""Thin wrappers for the operating system: files, sockets, privileges, programs and systemd.

Nothing here knows of sites, senders or settings.
"""
