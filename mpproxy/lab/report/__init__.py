"""The paper's evaluation, run again: its parts, their tables and their charts."""
