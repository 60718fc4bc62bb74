"""The fault run: breaks each part of a flooded deployment in turn, and times the recovery."""
