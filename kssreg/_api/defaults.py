"""Defaults that give way to what the data call for."""


class Default(str):
    """Tells an argument's default apart from the same word given by the caller."""
