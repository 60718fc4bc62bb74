"""Runs the packet code of `core.link` and `core.tunnel` on real packets.

An engine is the privileged process that handles packets, at the mbox or at the CHM. Its datapath
runs either in the kernel (eBPF) or in Python (NFQUEUE). Its control loop is always Python.
`engines` chooses between the two.
"""
