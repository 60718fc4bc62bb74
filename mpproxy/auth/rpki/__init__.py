"""Validates and issues RPKI signed checklists (RFC 9323), by which an AS signs a registration.

The RPKI (Resource Public Key Infrastructure) certifies who holds each AS number and IP prefix.
Those numbers and prefixes are a certificate's resources. A locator names a trust anchor.
"""
