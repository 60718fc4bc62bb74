"""The kernel's classic networking features: iptables, NFQUEUE, HTB queues, IP sets and TUN.

NFQUEUE hands packets to a process for a verdict. HTB (hierarchical token bucket) is the queueing
discipline that sends privileged packets before best-effort ones.
"""
