"""Decides whose request goes to the origin next. Start at `waiting_requests`."""
