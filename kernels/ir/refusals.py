"""The one kind of exception that means "not for the compiler". Any other from it is a bug."""


class NotTileable(Exception):
    """This statement must run as plain Python. Nothing of it has taken effect."""


class OutOfDate(NotTileable):
    """This statement needs the user's arrays brought up to date first."""


class NeedsPython(NotTileable):
    """The code is fine, but only plain Python can tell what it does with these values."""
