"""Naming a reader's options in messages that users of Python and of the command line both see."""


def option(name: str) -> str:
    """The keyword argument, and its flag."""
    return f"{name}= (--{name.replace('_', '-')})"
