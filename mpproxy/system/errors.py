"""The one error that setting up an engine raises."""


class SetupError(Exception):
    """The machine lacks something. The message says what, and how to get it."""
