"""statsmodels' coding of a formula: the labels, order and columns of `params`.

The fit itself keeps a dummy for every level. This module says which non-redundant coefficients
statsmodels (by patsy's rules) would report instead, so that `params` can match them.

A *term* is a product of *factors*, each numeric or categorical. A categorical factor enters either
in *full*, with a column for each level, or as *contrasts*, with one column fewer. An *atom* is a
set of categorical factors, all as contrasts. A term with the factors a and b covers the atoms {},
{a}, {b} and {a, b}, and has coefficients for those that no earlier term with the same numeric
factors covered. These atoms are merged into *pieces* where possible: {} and {a} make a in full.
An *absorbed* term, right of the formula's bar, covers its atoms first but has no coefficients.

`params` is the results' vector of coefficients. The *bar* is the | in "y ~ x | worker + firm". In
`spec`, `categoricals(term)` and `numerics(term)` are the texts of a term's factors of each kind,
and `categorical(factor)` has the distinct `levels` and each row's position in them, `codes`. A
`Contrast` is differences from the level at `base`, unless it has a `matrix`, (levels, levels - 1).
"""

import itertools
from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Sparse, csr, selection
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._base.memory import require_memory
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Contrast, level_name
from kssreg.errors import KSSError

Piece = dict[str, bool]  # for each categorical factor: True if in full, False if as contrasts

_BYTES_PER_COEFFICIENT = 300.0  # a rough allowance for listing one, label included
# Of one term, whose atoms double with each. Merging them is slow, and absorbed terms are spared it.
_MOST_CATEGORICALS = 9
_MOST_ABSORBED_CATEGORICALS = 20


def subsets(items: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """All subsets of `items`, from the empty one up by size."""
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


class Coding(Frozen):
    """The coefficients of each term. Labels and columns are built only when asked for.

    Attributes
    ----------
    spec : Specification
        The terms, and their factors' values.
    pieces : dict
        The pieces of each term that is not absorbed, in the order of `params`.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        terms = list(spec.terms)
        if spec.names is not None:  # a formula; the columns of an array keep their order
            # Terms are grouped by their numeric factors, and go by degree within a group.
            numeric_sets = list(dict.fromkeys([frozenset(), *map(self._numeric_factors, terms)]))
            terms.sort(key=lambda t: (numeric_sets.index(self._numeric_factors(t)), len(t.factors)))
        covered: set[tuple[frozenset[str], frozenset[str]]] = set()  # (numeric factors, atom)
        self.pieces: dict[Term, list[Piece]] = {}
        for term in sorted(terms, key=lambda term: not term.absorbed):
            _require_few_categoricals(term, len(spec.categoricals(term)))
            pieces = []
            for atom in subsets(spec.categoricals(term)):
                if (key := (self._numeric_factors(term), frozenset(atom))) not in covered:
                    covered.add(key)
                    pieces.append(dict.fromkeys(atom, False))
            if not term.absorbed:
                self.pieces[term] = _merge(pieces)

    def _numeric_factors(self, term: Term) -> frozenset[str]:
        return frozenset(self.spec.numerics(term))

    @memoized
    def contrast(self, factor: str) -> Contrast:
        """The contrast of a categorical factor: its base level, or its matrix and labels."""
        return self.spec.categorical(factor).contrast()

    def widths(self, term: Term, piece: Piece) -> dict[str, int]:
        """The number of columns of each factor of a piece. The first factor varies fastest."""
        widths = {}
        for factor in term.factors:
            if factor in piece:
                n_levels = len(self.spec.categorical(factor).levels)
                widths[factor] = n_levels if piece[factor] else n_levels - 1
            elif factor in self.spec.numerics(term):
                widths[factor] = len(self.spec.numeric(factor).labels)
        return widths

    @cached
    def spans(self) -> dict[Term, range]:
        """Each term's positions in `params`."""
        spans = {}
        start = 0
        for term, pieces in self.pieces.items():
            count = sum(prod(self.widths(term, piece).values()) for piece in pieces)
            spans[term] = range(start, start + count)
            start += count
        return spans

    @property
    def count(self) -> int:
        """The length of `params`."""
        return sum(map(len, self.spans.values()))

    def require_affordable(self, term: Term) -> None:
        """Refuse a term whose coefficients are too many to list in memory."""
        require_memory(
            _BYTES_PER_COEFFICIENT * len(self.spans[term]),
            f"Listing the {len(self.spans[term]):,} coefficients of {term.label}",
            "Put the term right of a bar, and read it with effects().",
        )

    @memoized
    def labels(self, term: Term) -> list[str]:
        """The labels of a term's coefficients, such as C(year)[T.2002]:x."""
        self.require_affordable(term)
        labels = []
        for piece in self.pieces[term]:
            parts = [self._factor_labels(f, piece.get(f)) for f in self.widths(term, piece)]
            # Reversed twice, since `product` varies its last argument fastest.
            for combination in itertools.product(*reversed(parts)):
                labels.append(":".join(combination[::-1]) or term.label)
        return labels

    def _factor_labels(self, factor: str, is_full: bool | None) -> list[str]:
        """The labels of one factor's columns. `is_full` is None for a numeric factor."""
        if is_full is None:
            return self.spec.numeric(factor).labels
        levels = self.spec.categorical(factor).levels
        if is_full and self._full_labels(factor) is None:
            return [f"{factor}[{level_name(level)}]" for level in levels]
        contrast = self.contrast(factor)
        if (labels := contrast.full_labels if is_full else contrast.labels) is not None:
            return [factor + label for label in labels]
        return [f"{factor}[T.{level_name(level)}]" for level in levels.delete(contrast.base)]

    def _full_labels(self, factor: str) -> list[str] | None:
        """The suffixes if the factor in full is a constant and contrasts; None if it is dummies."""
        try:
            # `full_labels` is set for contrasts such as Poly, which keep their columns in full.
            return self.contrast(factor).full_labels
        except KSSError:  # a dummy for each level needs no base
            return None

    def spread(self, factor: str, of_contrasts: bool) -> Sparse:
        """The map from a factor's contrasts, or its constant, to its coefficients in full.

        The shape is (levels, levels - 1) if `of_contrasts`, and otherwise (levels, 1).
        """
        size = len(self.spec.categorical(factor).levels)
        if self._full_labels(factor) is not None:
            return csr(sparse.identity(size))[:, slice(1, None) if of_contrasts else slice(1)]
        return self.contrast_matrix(factor) if of_contrasts else csr(np.ones((size, 1)))

    def all_labels(self) -> list[str]:
        """The labels of all of `params`, in order."""
        return [label for term in self.pieces for label in self.labels(term)]

    def contrast_matrix(self, factor: str) -> Sparse:
        """Each level's values of the factor's contrast columns, (levels, levels - 1)."""
        contrast = self.contrast(factor)
        size = len(self.spec.categorical(factor).levels)
        if contrast.matrix is not None:
            return csr(contrast.matrix)
        return csr(sparse.identity(size))[:, np.delete(np.arange(size), contrast.base)]

    def decomposition(self, factor: str) -> tuple[Sparse, Sparse]:
        """The two maps that split a value for each level into a constant and contrasts.

        They are (1, levels) and (levels - 1, levels): the rows of the inverse of
        [1, contrast_matrix].
        """
        contrast = self.contrast(factor)
        size = len(self.spec.categorical(factor).levels)
        if contrast.matrix is not None:
            inverse = np.linalg.inv(np.column_stack([np.ones(size), contrast.matrix]))
            return csr(inverse[:1]), csr(inverse[1:])
        base = selection([contrast.base], size)
        return base, csr(self.contrast_matrix(factor).T - csr(np.ones((size - 1, 1))) @ base)

    def matrix(self, n: int) -> Sparse:
        """The design matrix whose coefficients are `params`, (n, count), on the `n` rows."""
        columns = [self.term_matrix(term, n) for term in self.pieces]
        return csr(sparse.hstack([csr((n, 0)), *columns], format="csr"))

    def term_matrix(self, term: Term, n: int) -> Sparse:
        """One term's columns of the design matrix, (n, its coefficients)."""
        self.require_affordable(term)
        columns = [csr((n, 0))]
        for piece in self.pieces[term]:
            parts = [self._factor_columns(f, piece.get(f)) for f in self.widths(term, piece)]
            columns.append(reduce(_row_products, parts) if parts else csr(np.ones((n, 1))))
        return csr(sparse.hstack(columns, format="csr"))

    def _factor_columns(self, factor: str, is_full: bool | None) -> Sparse:
        """One factor's columns, (n, width). `is_full` is None for a numeric factor."""
        if is_full is None:
            return csr(self.spec.numeric(factor).values)
        variable = self.spec.categorical(factor)
        if is_full and self._full_labels(factor) is not None:
            ones = np.ones((len(variable.levels), 1))
            return csr(sparse.hstack([ones, self.contrast_matrix(factor)]))[variable.codes]
        if is_full:
            return selection(variable.codes, len(variable.levels))
        return self.contrast_matrix(factor)[variable.codes]


def _require_few_categoricals(term: Term, count: int) -> None:
    """Refuse a term with `count` categorical factors if it has too many atoms to list."""
    limit = _MOST_ABSORBED_CATEGORICALS if term.absorbed else _MOST_CATEGORICALS
    if count > limit:
        raise KSSError(
            f"The term {term.label} has {count} categorical factors, and the limit is {limit}. "
            "Make one column of their combinations."
        )


def _merge(pieces: list[Piece]) -> list[Piece]:
    """Merge pieces until no pair is left to merge.

    A piece, and that piece times one more factor as contrasts, make the piece times it in full.
    """
    for (i, short), (j, long) in itertools.combinations(enumerate(pieces), 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            merged = {factor: short.get(factor, True) for factor in long}
            return _merge([*pieces[:i], *pieces[i + 1 : j], merged, *pieces[j + 1 :]])
    return pieces


def _row_products(fast: Sparse, slow: Sparse) -> Sparse:
    """Every column of `fast` times every column of `slow`, with `fast`'s varying fastest."""
    slow = slow.tocoo()
    repeated = fast[slow.row].tocoo()  # a row of `fast` for each entry of `slow`
    slow_entry = repeated.row
    columns = slow.col[slow_entry].astype(np.int64) * fast.shape[1] + repeated.col
    shape = (fast.shape[0], fast.shape[1] * slow.shape[1])
    return csr((repeated.data * slow.data[slow_entry], (slow.row[slow_entry], columns)), shape)
