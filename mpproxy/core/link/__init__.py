"""Polices the victim's inbound link: measures its capacity, and gives each packet a verdict.

The datapath is the code that runs for every packet. The control loop runs 40 times a second, and
sets the shares. A capability is the stamp that the mbox puts on a packet, and that the CHM returns
to show that the packet arrived. The SLR (short-term loss rate) is the whole link's loss, and an
LLR (long-term loss rate) is one sender's. An unverified source has not proved its address, so it
may be forged. kernel/policer.h is the same datapath in C.
"""
