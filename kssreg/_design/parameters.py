"""`params` as linear functions of the design's coefficients, which keep every level."""

from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._design.design import Design, Slot
from kssreg._formula.coding import Coding, Piece, subsets
from kssreg._formula.specification import Term

# Values over the cells of some factors: the factors, each cell's levels, cells x coefficients.
Source = tuple[tuple[str, ...], list[Array], Sparse]


class Parameters(Frozen):
    """Each family's values split into atoms, and each atom goes to the term that owns it."""

    def __init__(self, design: Design) -> None:
        self.design, self.spec = design, design.spec
        self.coding = Coding(design.spec)

    @property
    def count(self) -> int:
        return self.coding.count

    def all_labels(self) -> list[str]:
        return self.coding.all_labels()

    def positions_in(self, text: str) -> dict[str, int]:
        """The positions of at least those labels that occur in `text`."""
        found: dict[str, int] = {}
        for term, span in self.coding.spans.items():
            categoricals = self.spec.categoricals(term)
            if not categoricals or any(factor in text for factor in categoricals):
                found.update(zip(self.coding.labels(term), span, strict=True))
        return found

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """`weights` @ params as functions, and which rows use only coefficients that exist."""
        total = csr((weights.shape[0], self.design.regressors.width))
        size, exists = total.copy(), np.ones(weights.shape[0], bool)
        by_column = weights.tocsc()
        for term, span in self.coding.spans.items():
            part = by_column[:, span.start : span.stop].tocsr()
            if part.nnz:
                functions, missing = self.functions(term)
                total, size = total + part @ functions, size + abs(part) @ abs(functions)
                exists &= np.abs(part @ missing) <= 1e-9 * (abs(part) @ np.abs(missing))
        # What should cancel, as the base level does in a difference, must not linger as rounding.
        return csr(total.multiply(abs(total) > 1e-14 * size)), exists

    @memoized
    def functions(self, term: Term) -> tuple[Sparse, Array]:
        """A term's coefficients, and their value if each cell or column that is not in the model
        had a random coefficient: nonzero for those that do not exist."""
        self.coding.require_affordable(term)
        parts = [self._piece(term, piece) for piece in self.coding.pieces[term]]
        functions = csr(sparse.vstack([csr((0, self._width)), *parts], format="csr"))
        missing = functions[:, -1].toarray().ravel()
        functions = functions[:, :-1]
        functions.eliminate_zeros()
        functions.sort_indices()  # SciPy would do it in place later, under another thread's hands
        gone = (np.diff(functions.indptr) == 0) | (term in self.design.roles.dropped)
        missing[gone] = np.random.default_rng(0).uniform(1, 2, gone.sum())
        return functions, missing

    @property
    def _width(self) -> int:
        return self.design.regressors.width + 1  # the last column collects what is missing

    def _piece(self, term: Term, piece: Piece) -> Sparse:
        widths = self.coding.widths(term, piece)
        regressors = self.design.regressors
        if regressors.extra is not None:
            return csr(sparse.eye(regressors.extra.shape[1], self._width))
        factors, numerics = [f for f in widths if f in piece], self.spec.numerics(term)
        position = np.arange(prod(widths.values())).reshape(list(widths.values()), order="F")
        parts, places = [], []
        for picks in np.ndindex(*(widths[f] for f in numerics)):
            chosen = dict(zip(numerics, picks, strict=True))
            place = position[tuple(chosen.get(f, slice(None)) for f in widths)].ravel("F")
            part = csr((len(place), self._width))
            for source in self._sources(tuple(sorted(chosen.items()))):
                for extra in subsets(tuple(f for f in factors if piece[f])):
                    atom = {f for f in factors if not piece[f]} | set(extra)
                    if atom <= set(source[0]):
                        part = part + self._atom(source, atom, {f: piece[f] for f in factors})
            parts.append(part)
            places.append(place)
        return csr(sparse.vstack(parts, format="csr"))[np.argsort(np.concatenate(places))]

    def _atom(self, source: Source, atom: set[str], piece: Piece) -> Sparse:
        """One atom of a source, in the coding of a piece: a Kronecker product over factors."""
        factors, members, coefficients = source
        maps, cell, grid = [], np.zeros(coefficients.shape[0], np.int64), 1
        for factor in dict.fromkeys([*piece, *factors]):
            size, step = len(self.spec.categorical(factor).levels), csr([[1.0]])
            if factor in factors:
                step = self.coding.decomposition(factor)[factor in atom]
                cell, grid = cell + grid * members[factors.index(factor)], grid * size
            if piece.get(factor):
                step = self.coding.spread(factor, factor in atom) @ step
            maps.append(step)
        whole = reduce(
            lambda fast, slow: sparse.kron(slow, fast, "coo"), maps, csr([[1.0]])
        ).tocoo()
        order = np.argsort(cell)
        found = order[np.minimum(np.searchsorted(cell[order], whole.col), len(cell) - 1)]
        seen = cell[found] == whole.col
        out = (
            csr((whole.data * seen, (whole.row, found)), (whole.shape[0], len(cell))) @ coefficients
        )
        noise = 2 + np.sin(1e3 * np.sqrt(whole.col[~seen] + 2.0))  # the same for a cell each time
        rows, last = whole.row[~seen], np.full(len(noise), self._width - 1)
        return out + csr((whole.data[~seen] * noise, (rows, last)), out.shape)

    @cached
    def _dense(self) -> Sparse:
        """The coefficients of the raw dense columns, then the constant that centring left."""
        design = self.design
        raw = np.vstack([design.transform, -design.means @ design.transform])
        before, after = csr((len(raw), design.regressors.offsets[-2])), csr((len(raw), 1))
        return csr(sparse.hstack([before, csr(raw), after], format="csr"))

    def _sources(self, slot: Slot) -> Iterator[Source]:
        design = self.design
        for b, family in enumerate(design.families):
            if slot in family.slots:
                columns = design.regressors.columns(b, family.slots.index(slot))
                picks = selection(columns, self._width)
                picks.data[design.regressors.pinned[columns]] = 0
                yield family.factors, family.members, picks
        for j in self._dense_positions.get(slot, ()):
            yield (), [], self._dense[[j]]
        if not slot:
            yield (), [], self._dense[[-1]]

    @cached
    def _dense_positions(self) -> dict[Slot, list[int]]:
        positions: dict[Slot, list[int]] = {}
        for j, column in enumerate(self.design.columns):
            positions.setdefault(column.slot, []).append(j)
        return positions
