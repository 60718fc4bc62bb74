"""IP-to-AS tables, the paths from mboxes to senders, and what a detour costs."""
