"""The CHM's engine, which lets in only packets that carry a capability, and returns feedback.

`engine` is the control loop, and `nfqueue` and `ebpf` are the two datapaths.
"""
