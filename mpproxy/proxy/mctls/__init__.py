"""Multi-context TLS at the mbox and at the victim."""
