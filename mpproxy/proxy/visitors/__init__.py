"""Knows a site's regulars and members again, and tells newcomers how long they must wait.

This package only finds a rank. `core.requests.order.precedence` decides what that is worth.
"""
