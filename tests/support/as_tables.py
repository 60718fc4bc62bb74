"""One small IP-to-AS table in each format, and what it says."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet

ANSWERS = {
    "198.51.100.0": 64500,
    "198.51.100.255": 64500,
    "198.51.101.0": 0,
    "198.51.99.255": 0,
    "2001:db8:ffff::1": 4200000000,
    "2001:db9::": 0,
}
V4, V6 = "198.51.100.0{0}198.51.100.255", "2001:db8::{0}2001:db8:ffff:ffff:ffff:ffff:ffff:ffff"
TABLES = {
    "pyasn": "; IP-ASN32-DAT file\n;\n198.51.100.0/24\t64500\n2001:db8::/32\t4200000000\n",
    "pfx2as": "198.51.100.0\t24\t64500_64501\n2001:db8::\t32\t4200000000,7\n",
    "iptoasn": f"{V4}\t64500\tAU\tCafé, Inc.\n{V6}\t4200000000\tUS\tB\n".format("\t")
    + "198.51.101.0\t198.51.101.255\t0\tNone\tNot routed\n",
    "iptoasn integers": f"3325256704\t3325256959\t64500\tAU\tA\n{V6}\t4200000000\n".format("\t"),
    "DB-IP": f'{V4},64500,"A, ""Inc."""\n{V6},4200000000,B'.format(","),
    "MaxMind CSV": 'network,number,name\n"198.51.100.0/24",64500,A\n2001:db8::/32,4200000000,B\n',
}


def mmdb(folder, kind="Test-ASN"):
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True, database_type=kind)
    for network, number in (("198.51.100.0/24", 64500), ("2001:db8::/32", 4200000000)):
        writer.insert_network(IPSet([network]), {"autonomous_system_number": number})
    writer.to_db_file(str(folder / "made"))
    return (folder / "made").read_bytes()
