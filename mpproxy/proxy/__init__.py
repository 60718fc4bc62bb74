"""The mbox's reverse proxy: the worker process, and the pipeline that each request goes through.

`pipeline` shows the order: the gate decides who a request is from, `admission` decides when it
goes, and `upstream` relays it to the origin. `sites` builds those three for each site.
"""
