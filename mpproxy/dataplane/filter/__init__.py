"""The upstream filter, which stops a flood that goes around the mbox.

The agent runs beside a router before the victim. It learns the tunnel's secret ports from the CHM,
and writes an ACL (access control list) that drops all other packets to the victim.
"""
