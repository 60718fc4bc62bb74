"""Time is counted in integer nanoseconds, and rates in bytes per second."""

MS = 1_000_000
SECOND = 1_000_000_000
MBIT = 125_000
U32 = 0xFFFF_FFFF
