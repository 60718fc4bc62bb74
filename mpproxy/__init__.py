"""mpproxy: a DDoS defence. Every module is internal; the interface is the `mpproxy` command."""
