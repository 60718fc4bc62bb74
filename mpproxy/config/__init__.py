"""Configuration files: their schema, their loading and their error messages."""
