"""The way that a command ends with exit status 1."""


class NoError(Exception):
    """The command ran, and the answer is no. The text is a whole message for the user."""
