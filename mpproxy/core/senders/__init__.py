"""Who counts as one sender, and what is stored about each.

A sender is the unit that gets a share: an IPv4 address, an IPv6 /64, a listed network, a member or
a pseudonym. Its profile adds its tier, its AS and its IPv6 aggregate (the /48 around it). The
sender table has one row for each sender at each site. A site's catch-all row stands for everyone
who has no row. The visitor tables outlast the rows, and say who is a regular or a member.
"""
