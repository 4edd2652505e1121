"""The error that is the user's to fix."""


class InputError(ValueError):
    """An input or an option cannot be used. The message names it, the cause and the fix.

    The command line prints the message and exits with status 2.
    """
