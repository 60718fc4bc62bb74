"""Experiments that measure mpproxy. Only the `demo` and `lab` commands import this package.

A testbed is a network to experiment in. An actor is a program that runs inside a testbed, such as
a bot or an origin. An experiment starts actors, and gives figures. The simulator runs `core`
without real packets, and the report repeats the paper's evaluation.
"""
