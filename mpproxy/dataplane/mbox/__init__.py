"""The mbox's engine, which polices, stamps and tunnels what goes to a victim.

A link is one CHM, with the sites behind it. `engine` is the control loop, and `nfqueue` and `ebpf`
are the two datapaths.
"""
