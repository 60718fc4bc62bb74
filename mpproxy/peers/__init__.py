"""An mbox's dealings with other mboxes, and with the proxies that ASes register."""
