"""The exceptions and the warning of kssreg. Any layer can use them, as they need no import."""


class KSSError(ValueError):
    """Input that cannot be used, or a request that the design cannot answer."""


class NotAvailable(KSSError, AttributeError):
    """A member of statsmodels' model or results was asked for that has no right answer here.

    Being an AttributeError too, this makes `hasattr` False for that member.
    """


class KSSWarning(UserWarning):
    """Something was dropped, is not identified, or looks like a mistake."""
