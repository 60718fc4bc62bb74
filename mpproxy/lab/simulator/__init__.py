"""A seeded, packet-level simulation around the product's own `core`."""
