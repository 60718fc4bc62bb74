"""Runs the product's request policing before modelled origins and clients, on simulated time.

A case is one origin with its traffic. The family is the seeded generator of cases, and the sweep
runs many of them and holds each to the targets.
"""
