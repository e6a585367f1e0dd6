"""The one exception that users are meant to see."""


class QmleError(Exception):
    """A fault in the input or the settings. The message names the file or key, and the cure."""
