"""Plant a fault in a function, to show that a property can fail."""

from unittest import mock


def planted(owner, name, fault):
    """Until the block ends, a call goes to `fault`, which gets the right function before the arguments."""
    right = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments, **options: fault(right, *arguments, **options))
