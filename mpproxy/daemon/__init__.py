"""Puts an mbox or a CHM together from its processes, and keeps them running.

The supervisor is the first process. It opens the listening sockets and the shared memory, forks
the other processes, gives each only what it uses, and replaces any that dies. A new listener's
socket is opened here. docs/processes.md describes each process.
"""
