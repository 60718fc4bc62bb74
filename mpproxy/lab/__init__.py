"""Experiments on real packets, inside network namespaces made for the purpose."""
