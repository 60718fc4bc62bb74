"""Puts a daemon together from its processes, and keeps it running."""
