"""A term of a formula: one of the summands in "y ~ x + C(a):x | worker + firm".

A term is a product of *factors*, each a column or an expression such as x or C(a). The terms right
of the bar, `|`, are *absorbed*: they are fitted, but their coefficients are not listed in `params`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    """A product of factors. The empty product is the intercept.

    Attributes
    ----------
    factors : tuple of str
        The text of each factor, which is also the key of its values in a `Specification`.
    absorbed : bool
        Whether the term is right of the bar. In a formula with such terms, the intercept is too.
    constant_label : str
        The label of the term if it is the intercept.
    """

    factors: tuple[str, ...]
    absorbed: bool = False
    constant_label: str = "Intercept"

    @property
    def label(self) -> str:
        """The term as statsmodels writes it, such as "C(a):x"."""
        return ":".join(self.factors) or self.constant_label
