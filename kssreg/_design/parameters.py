"""Express `params`, in statsmodels' coding, as linear functions of the fitted coefficients.

The design keeps k coefficients: one for every *cell* (a combination of levels of a term's
categorical factors) and *slot* (the intercept, or a slope's product of numeric columns), and one
for each dense column. `params` has contrasts instead, such as differences from a base level. Each
is a sparse linear function of the k coefficients, built term by term and only when asked for.

The translation is an analysis of variance. Values over the cells of factors a and b split into four
*atoms*: the constant {}, the contrasts {a} and {b}, and the interaction contrasts {a, b}. The
coding gives each atom to one term. A term's parameters come in *pieces*, each of which says for
some factors whether it has all their levels (True) or their contrasts alone (False). A piece sums
its atoms over every *source*: each set of fitted coefficients that has the same slot.

A parameter does not exist if it needs a cell that the data lack. To detect that, each such cell
gets an arbitrary coefficient, and their total, the parameter's *missing part*, is carried in an
extra column k + 1. A combination of parameters exists if their missing parts cancel.

A *family* is the terms that share their categorical factors, and so their cells. *Dense columns*
are the terms with numbers alone; they are fitted as (raw columns - `means`) @ `transform`.

In `coding`, `spans` has each term's positions in `params`, and `widths` each factor's number of
columns in a piece. `decomposition(factor)` gives the two maps from a value for each level to the
constant and to the contrasts; `spread` maps either on to a parameter for each level. A `Slot` is a
tuple of (factor, position among its columns), and () is the intercept. In `regressors`, `width` is
k, `columns(b, s)` has the positions of slot s of family b, and `pinned` marks the coefficients that
are zero by convention. `selection` gives those rows of the identity matrix.
"""

from collections.abc import Iterator
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._base.caching import Frozen, cached, memoized
from kssreg._design.design import Design, Slot
from kssreg._formula.coding import Coding, Piece, subsets
from kssreg._formula.specification import Term

_MISSING_CANCELS = 1e-9  # missing parts have cancelled if they sum to this share of their sizes
_ENTRY_CANCELS = 1e-14  # an entry this small beside its summands is the rounding of a zero
_HASH_FREQUENCY = 1e3  # large, so that neighbouring cells get unlike arbitrary coefficients


class _Source(NamedTuple):
    """The fitted coefficients of one slot, over the cells of some categorical factors."""

    factors: tuple[str, ...]  # with none, there is a single cell
    members: list[Array]  # for each factor, its level in each cell, of shape (cells,)
    functions: Sparse  # (cells, k + 1): each cell's value in terms of the design's coefficients


class Parameters(Frozen):
    """The labels of `params`, and their linear functions of a design's coefficients.

    Attributes
    ----------
    design : Design
        The fitted model's regressors and terms.
    spec : Specification
        The design's terms and their factors.
    coding : Coding
        statsmodels' coding of those terms: their pieces, labels and positions in `params`.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.spec = design.spec
        self.coding = Coding(design.spec)

    @property
    def count(self) -> int:
        """The length of `params`."""
        return self.coding.count

    def all_labels(self) -> list[str]:
        """The index of `params`."""
        return self.coding.all_labels()

    def positions_in(self, text: str) -> dict[str, int]:
        """Positions in `params` by label, for at least the labels that occur in `text`. Terms that
        the text cannot name are skipped, as they may have millions of labels."""
        positions: dict[str, int] = {}
        for term, span in self.coding.spans.items():
            categoricals = self.spec.categoricals(term)
            if not categoricals or any(factor in text for factor in categoricals):
                positions.update(zip(self.coding.labels(term), span, strict=True))
        return positions

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """The m combinations `weights` @ params as an (m, k) matrix on the design's coefficients,
        and whether each exists, of shape (m,)."""
        total = csr((weights.shape[0], self.design.regressors.width))
        magnitude = total.copy()  # the same sum in absolute values
        exists = np.ones(weights.shape[0], bool)
        by_column = weights.tocsc()
        for term, span in self.coding.spans.items():
            term_weights = by_column[:, span.start : span.stop].tocsr()
            if term_weights.nnz:
                functions, missing = self.functions(term)
                total = total + term_weights @ functions
                magnitude = magnitude + abs(term_weights) @ abs(functions)
                tolerance = _MISSING_CANCELS * (abs(term_weights) @ np.abs(missing))
                exists &= np.abs(term_weights @ missing) <= tolerance
        # What should cancel, as the base level does in a difference, must not linger as rounding.
        return csr(total.multiply(abs(total) > _ENTRY_CANCELS * magnitude)), exists

    @memoized
    def functions(self, term: Term) -> tuple[Sparse, Array]:
        """A term's m parameters as an (m, k) matrix on the design's coefficients, and their missing
        parts, of shape (m,), which are nonzero for the parameters that do not exist."""
        self.coding.require_affordable(term)
        pieces = [self._piece_functions(term, piece) for piece in self.coding.pieces[term]]
        functions = csr(sparse.vstack([csr((0, self._width)), *pieces], format="csr"))
        missing = functions[:, -1].toarray().ravel()
        functions = functions[:, :-1]
        functions.eliminate_zeros()
        functions.sort_indices()  # SciPy would do it in place later, while another thread reads
        not_in_model = (np.diff(functions.indptr) == 0) | (term in self.design.roles.dropped)
        # Arbitrary and unlike, so that no combination of such parameters cancels.
        missing[not_in_model] = np.random.default_rng(0).uniform(1, 2, not_in_model.sum())
        return functions, missing

    @property
    def _width(self) -> int:
        """k + 1: the design's coefficients, and the column for the missing part."""
        return self.design.regressors.width + 1

    def _piece_functions(self, term: Term, piece: Piece) -> Sparse:
        """One piece's parameters, in the order of `params`, as rows with k + 1 columns."""
        widths = self.coding.widths(term, piece)
        regressors = self.design.regressors
        if regressors.extra is not None:  # the caller's sparse exog, which needs no coding
            return csr(sparse.eye(regressors.extra.shape[1], self._width))
        ordered_piece = {factor: piece[factor] for factor in widths if factor in piece}
        # A factor with all its levels covers the atoms both with and without its contrasts.
        full_factors = tuple(factor for factor in ordered_piece if piece[factor])
        contrast_factors = {factor for factor in ordered_piece if not piece[factor]}
        atoms = [contrast_factors | set(subset) for subset in subsets(full_factors)]
        numerics = self.spec.numerics(term)
        # The position of each parameter, with an axis for each factor; the first varies fastest.
        position_grid = np.arange(prod(widths.values())).reshape(list(widths.values()), order="F")
        functions_by_slot, positions_by_slot = [], []
        for picks in np.ndindex(*(widths[factor] for factor in numerics)):
            column_of = dict(zip(numerics, picks, strict=True))
            positions = position_grid[tuple(column_of.get(f, slice(None)) for f in widths)]
            functions = csr((positions.size, self._width))
            for source in self._sources(tuple(sorted(column_of.items()))):
                for atom in atoms:
                    if atom <= set(source.factors):
                        functions = functions + self._atom_functions(source, atom, ordered_piece)
            functions_by_slot.append(functions)
            positions_by_slot.append(positions.ravel("F"))
        order = np.argsort(np.concatenate(positions_by_slot))
        return csr(sparse.vstack(functions_by_slot, format="csr"))[order]

    def _atom_functions(self, source: _Source, atom: set[str], piece: Piece) -> Sparse:
        """What one atom of a source adds to a piece's parameters, as rows with k + 1 columns.

        The map to the parameters is a Kronecker product over the factors. It acts on the full
        *grid* of their levels' combinations, of which the source's cells are a part.
        """
        n_cells = source.functions.shape[0]
        factor_maps = []
        grid_index = np.zeros(n_cells, np.int64)  # of each cell
        grid_size = 1
        for factor in dict.fromkeys([*piece, *source.factors]):
            factor_map = csr([[1.0]])
            if factor in source.factors:
                to_constant, to_contrasts = self.coding.decomposition(factor)
                factor_map = to_contrasts if factor in atom else to_constant
                grid_index = grid_index + grid_size * source.members[source.factors.index(factor)]
                grid_size *= len(self.spec.categorical(factor).levels)
            if piece.get(factor):  # the piece has a parameter for each level
                factor_map = self.coding.spread(factor, factor in atom) @ factor_map
            factor_maps.append(factor_map)
        from_grid = reduce(
            lambda fast, slow: sparse.kron(slow, fast, "coo"), factor_maps, csr([[1.0]])
        ).tocoo()

        # Look up the cell that each entry of the map needs.
        order = np.argsort(grid_index)
        cell = order[np.minimum(np.searchsorted(grid_index[order], from_grid.col), n_cells - 1)]
        occurs = grid_index[cell] == from_grid.col
        shape = (from_grid.shape[0], n_cells)
        functions = csr((from_grid.data * occurs, (from_grid.row, cell)), shape) @ source.functions

        missing = from_grid.data[~occurs] * _arbitrary_coefficients(from_grid.col[~occurs])
        last_column = np.full(len(missing), self._width - 1)
        return functions + csr((missing, (from_grid.row[~occurs], last_column)), functions.shape)

    @cached
    def _dense_functions(self) -> Sparse:
        """A row for the coefficient of each raw dense column, and a last row for the constant that
        centring those columns adds. There are k + 1 columns."""
        design = self.design
        on_dense = np.vstack([design.transform, -design.means @ design.transform])
        first_dense = design.regressors.dense_start
        on_sparse = csr((len(on_dense), first_dense))
        missing = csr((len(on_dense), 1))
        return csr(sparse.hstack([on_sparse, csr(on_dense), missing], format="csr"))

    def _sources(self, slot: Slot) -> Iterator[_Source]:
        """Every set of fitted coefficients that multiplies this slot."""
        design = self.design
        for b, family in enumerate(design.families):
            if slot in family.slots:
                columns = design.regressors.columns(b, family.slots.index(slot))
                functions = selection(columns, self._width)
                functions.data[design.regressors.pinned[columns]] = 0  # zero by convention
                yield _Source(family.factors, family.members, functions)
        for j in self._dense_positions.get(slot, ()):
            yield _Source((), [], self._dense_functions[[j]])
        if not slot:
            yield _Source((), [], self._dense_functions[[-1]])

    @cached
    def _dense_positions(self) -> dict[Slot, list[int]]:
        """The positions of the design's dense columns, by their slot."""
        positions: dict[Slot, list[int]] = {}
        for j, column in enumerate(self.design.columns):
            positions.setdefault(column.slot, []).append(j)
        return positions


def _arbitrary_coefficients(grid_index: Array) -> Array:
    """A hash of each absent cell into [1, 3]: it looks random, but is the same in every call."""
    return 2 + np.sin(_HASH_FREQUENCY * np.sqrt(grid_index + 2.0))
