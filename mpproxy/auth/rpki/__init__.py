"""RPKI signed checklists (RFC 9323), and the certificates behind them."""
