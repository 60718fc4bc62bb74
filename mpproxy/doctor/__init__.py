"""Checks a deployment from where it runs."""
