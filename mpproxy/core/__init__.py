"""The decisions. No I/O and no clock: time, keys and randomness arrive as arguments."""
