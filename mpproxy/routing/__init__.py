"""Which AS an address belongs to."""
