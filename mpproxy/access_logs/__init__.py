"""Finds a site's regulars in the access logs that a web server or an mbox wrote earlier."""
