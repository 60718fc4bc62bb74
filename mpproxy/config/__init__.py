"""Turns a YAML file into validated, immutable settings, and reports every problem at once.

A section is one mapping in the file, and a place is the path to a setting, such as sites[0].host.
Validation calls `pki` and `routing` to check the files that settings name. Whatever changes while
a daemon runs is in `mpproxy.runtime`.
"""
