"""The service that an AS runs, to vouch for its own addresses."""
