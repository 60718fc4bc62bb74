"""Memory that a daemon's processes share, and the rule for which process may write which part.

A region is one shared mapping. After the fork, each process maps read-only every region that it
does not write. A shared value is a whole object that one process publishes for the others, as
JSON. docs/processes.md lists each region with its writers.
"""
