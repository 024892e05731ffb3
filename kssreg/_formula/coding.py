"""statsmodels' coding of a formula: the labels, order and columns of `params`.

An *atom* is a set of categorical factors in contrast form. A term with factors a and b covers
the atoms {}, {a}, {b} and {a, b}, and has coefficients for those that no earlier term covered.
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

Piece = dict[str, bool]  # categorical factors; True for every level, False for contrasts


def subsets(items: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


class Coding(Frozen):
    """Labels and columns are built term by term, and only when asked for."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        terms = list(spec.terms)
        if spec.names is not None:
            buckets = list(dict.fromkeys([frozenset(), *map(self._numbers, terms)]))
            terms.sort(key=lambda t: (buckets.index(self._numbers(t)), len(t.factors)))
        covered: set[tuple[frozenset[str], frozenset[str]]] = set()
        self.pieces: dict[Term, list[Piece]] = {}
        for term in sorted(terms, key=lambda term: not term.absorbed):
            pieces = []
            for atom in subsets(spec.categoricals(term)):
                if (key := (self._numbers(term), frozenset(atom))) not in covered:
                    covered.add(key)
                    pieces.append(dict.fromkeys(atom, False))
            if not term.absorbed:
                self.pieces[term] = _merge(pieces)

    def _numbers(self, term: Term) -> frozenset[str]:
        return frozenset(self.spec.numerics(term))

    @memoized
    def contrast(self, factor: str) -> Contrast:
        return self.spec.categorical(factor).contrast()

    def widths(self, term: Term, piece: Piece) -> dict[str, int]:
        """The factors that a piece multiplies, the first varying fastest, and their columns."""
        spec = self.spec
        return {
            f: len(spec.categorical(f).levels) - (not piece[f])
            if f in piece
            else len(spec.numeric(f).labels)
            for f in term.factors
            if f in piece or f in spec.numerics(term)
        }

    @cached
    def spans(self) -> dict[Term, range]:
        """Each term's positions in `params`."""
        spans, start = {}, 0
        for term, pieces in self.pieces.items():
            count = sum(prod(self.widths(term, piece).values()) for piece in pieces)
            spans[term], start = range(start, start + count), start + count
        return spans

    @property
    def count(self) -> int:
        return sum(map(len, self.spans.values()))

    def require_affordable(self, term: Term) -> None:
        require_memory(
            300.0 * len(self.spans[term]),
            f"Listing the {len(self.spans[term]):,} coefficients of {term.label}",
            "Put the term right of a bar, and read it with effects().",
        )

    @memoized
    def labels(self, term: Term) -> list[str]:
        self.require_affordable(term)
        labels = []
        for piece in self.pieces[term]:
            parts = [self._factor_labels(f, piece.get(f)) for f in self.widths(term, piece)]
            labels += [":".join(c[::-1]) or term.label for c in itertools.product(*reversed(parts))]
        return labels

    def _factor_labels(self, factor: str, full: bool | None) -> list[str]:
        if full is None:
            return self.spec.numeric(factor).labels
        levels = self.spec.categorical(factor).levels
        if full and self._full_labels(factor) is None:
            return [f"{factor}[{level_name(level)}]" for level in levels]
        contrast = self.contrast(factor)
        if (labels := contrast.full_labels if full else contrast.labels) is not None:
            return [factor + label for label in labels]
        return [f"{factor}[T.{level_name(level)}]" for level in levels.delete(contrast.base)]

    def _full_labels(self, factor: str) -> list[str] | None:
        try:
            return self.contrast(factor).full_labels
        except KSSError:  # a dummy for each level needs no base
            return None

    def spread(self, factor: str, of_contrasts: bool) -> Sparse:
        """Takes a factor's contrasts, or its constant, to the coefficients of all its levels."""
        size = len(self.spec.categorical(factor).levels)
        if self._full_labels(factor) is not None:
            return csr(sparse.identity(size))[:, slice(1, None) if of_contrasts else slice(1)]
        return self.contrast_matrix(factor) if of_contrasts else csr(np.ones((size, 1)))

    def all_labels(self) -> list[str]:
        return [label for term in self.pieces for label in self.labels(term)]

    def contrast_matrix(self, factor: str) -> Sparse:
        """Levels by contrasts."""
        contrast, size = self.contrast(factor), len(self.spec.categorical(factor).levels)
        if contrast.matrix is not None:
            return csr(contrast.matrix)
        return csr(sparse.identity(size))[:, np.delete(np.arange(size), contrast.base)]

    def decomposition(self, factor: str) -> tuple[Sparse, Sparse]:
        """What takes one value per level to its constant, and to its contrasts."""
        contrast, size = self.contrast(factor), len(self.spec.categorical(factor).levels)
        if contrast.matrix is not None:
            inverse = np.linalg.inv(np.column_stack([np.ones(size), contrast.matrix]))
            return csr(inverse[:1]), csr(inverse[1:])
        base = selection([contrast.base], size)
        return base, csr(self.contrast_matrix(factor).T - csr(np.ones((size - 1, 1))) @ base)

    def matrix(self, n: int) -> Sparse:
        """The design matrix whose coefficients are `params`."""
        columns = [csr((n, 0))]
        for term, pieces in self.pieces.items():
            self.require_affordable(term)
            for piece in pieces:
                parts = (self._factor_columns(f, piece.get(f)) for f in self.widths(term, piece))
                columns.append(reduce(_row_products, parts, csr(np.ones((n, 1)))))
        return csr(sparse.hstack(columns, format="csr"))

    def _factor_columns(self, factor: str, full: bool | None) -> Sparse:
        if full is None:
            return csr(self.spec.numeric(factor).values)
        variable = self.spec.categorical(factor)
        if full and self._full_labels(factor) is not None:
            ones = np.ones((len(variable.levels), 1))
            return csr(sparse.hstack([ones, self.contrast_matrix(factor)]))[variable.codes]
        if full:
            return selection(variable.codes, len(variable.levels))
        return self.contrast_matrix(factor)[variable.codes]


def _merge(pieces: list[Piece]) -> list[Piece]:
    """A piece, and that piece times the contrasts of one more factor, make all its levels."""
    for (i, short), (j, long) in itertools.combinations(enumerate(pieces), 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            merged = {factor: short.get(factor, True) for factor in long}
            return _merge([*pieces[:i], *pieces[i + 1 : j], merged, *pieces[j + 1 :]])
    return pieces


def _row_products(fast: Sparse, slow: Sparse) -> Sparse:
    """Every column of `fast` times every column of `slow`."""
    slow = slow.tocoo()
    repeated = fast[slow.row].tocoo()
    source = repeated.row
    columns = slow.col[source].astype(np.int64) * fast.shape[1] + repeated.col
    shape = (fast.shape[0], fast.shape[1] * slow.shape[1])
    return csr((repeated.data * slow.data[source], (slow.row[source], columns)), shape)
