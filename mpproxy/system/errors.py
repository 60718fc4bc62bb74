"""The error for a machine that cannot do what a command needs."""


class SetupError(Exception):
    """The machine lacks something. The message says what, and how to get it."""
