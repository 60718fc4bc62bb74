"""Reads and writes certificates, keys, and the other files that hold credentials.

PKI is public key infrastructure. Pinning trusts a peer by its key, with no authority. The
development CA signs certificates for trying mpproxy out. A reader here raises ValueError, with a
message that names the file and the remedy.
"""
