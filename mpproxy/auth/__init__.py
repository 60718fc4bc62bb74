"""Stateless proofs of who a sender is."""
