"""Builds running objects from settings, and carries a reload to every process.

A reload reads the file again, on SIGHUP. Some settings are fixed until a restart, and the new
configuration keeps their old values. Logging is set up here too.
"""
