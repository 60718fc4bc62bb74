"""Arguments in, text out. Wires the other packages together."""
