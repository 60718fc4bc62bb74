"""Multi-context TLS: its policy, its frames and its state machine. docs/contexts-protocol.md."""
