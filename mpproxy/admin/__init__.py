"""Metrics, the API and the dashboard."""
