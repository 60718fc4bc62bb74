"""IP addresses and networks of either version."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network


def unmapped(address: Address) -> Address:
    """Turns an IPv4-mapped IPv6 address (::ffff:192.0.2.1) into the IPv4 address."""
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
