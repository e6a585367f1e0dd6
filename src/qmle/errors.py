"""The one exception that users are meant to see."""

EMPTY_INPUT_MESSAGE = "the input holds no forest. `qmle inspect` shows what is in each file"
"""What a user is told in place of a result, when nothing was read and nothing was skipped."""


class QmleError(Exception):
    """The exception for any fault in the input or the settings.

    Its message names the file or key, and says how to mend it.
    """
