"""The settings themselves, one module for each part of a file. A new setting goes here.

Each field's docstring is its entry in docs/configuration.md, which `make docs` writes.
"""
