"""Finds how many requests the origin should have at once. Start at `concurrency_limit`."""
