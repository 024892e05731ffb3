"""The package's exception and warning."""


class KSSError(ValueError):
    """Input that cannot be used, or a request that the design cannot answer."""


class NotAvailable(KSSError, AttributeError):
    """A member of statsmodels that has no right answer here. `hasattr` is False for it."""


class KSSWarning(UserWarning):
    """Something was dropped, is not identified, or looks like a mistake."""
