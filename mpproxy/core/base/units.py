"""Time is counted in integer nanoseconds, and rates in bytes per second."""

MS = 1_000_000
SECOND = 1_000_000_000
MBIT = 125_000  # One megabit a second, in bytes a second.
U32 = 0xFFFF_FFFF  # A mask for counters that wrap at 32 bits.
