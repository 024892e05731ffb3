"""A term of a formula."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    """A product of factors; none is the intercept. An `absorbed` term has no `params`."""

    factors: tuple[str, ...]
    absorbed: bool = False
    constant_label: str = "Intercept"

    @property
    def label(self) -> str:
        return ":".join(self.factors) or self.constant_label
