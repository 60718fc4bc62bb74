"""Knows a site's regulars and members again, and tells newcomers how long they must wait.

This package only finds a sender's rank. `core.requests.precedence` decides what that is worth.
"""
