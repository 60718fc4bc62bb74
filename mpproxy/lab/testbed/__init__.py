"""The networks that experiments run in: network namespaces made for the purpose, or loopback."""
