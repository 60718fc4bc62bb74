"""The eBPF engine: loads the programs in kernel/, and does for them what is not for each packet."""
