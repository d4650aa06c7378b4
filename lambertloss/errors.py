"""The error that commands show as one line, without a traceback."""


class UserError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""
