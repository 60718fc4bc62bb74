"""IP-to-AS tables, and the paths from mboxes to senders."""
