"""The error that is the user's to fix."""


class InputError(ValueError):
    """Unusable input. The message names the input, the cause and the fix."""
