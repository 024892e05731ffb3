"""Block elimination applied to a symmetric matrix D, and the way back to S₀⁻¹ D S₀⁻¹.

D is zero wherever S₀ must be. It is, for example, the middle of a sandwich covariance, X'ΣX.

The sparse columns of the design are the *eliminated block*, which is its largest categorical term
(m orthonormal columns for each level, for its intercept and slopes), and the *remaining columns* F.
Dense columns and small blocks of controls are added later, by `System`. Without them, X'X is

    S₀ = [[I, E], [E', F'F]],    so that    S₀⁻¹ = T diag(I, Z) T'    with    T = [[I, -E], [0, I]].

E is the *coupling*, R = F'F - E'E the Schur complement, and Z a generalised inverse of R. So
S₀⁻¹ D S₀⁻¹ takes three steps: `reduce` forms T'DT, whose last diagonal block is called dR; a solver
finds Z and Z dR Z; and `expand` multiplies by T again.

A matrix is held as *entries*: its values on the *pattern*, where S₀ can be nonzero, in a flat array
of three parts. They are eliminated by eliminated (an m x m block for each level), cross (eliminated
by remaining), and remaining by remaining.

R and dR are nonzero at every *pair* of remaining columns that share a level, and a level with k of
them has k² pairs. Only the Cholesky factor needs those. Random projections apply R and dR as
`LinkedMatrix`es and give Z and Z dR Z as `LowRank`s, in time that is linear in the pattern.

`pattern.upper` and `pairs.upper` are the upper triangles, on the remaining columns, of the pattern
and of all pairs. `LinkedMatrix.of(G, E, values)` is G - (E'B + B'E) / 2, where B has these values
at E's nonzeros; the product is left unformed. A `LowRank` is a weighted sum of the symmetric parts
of products u v'. A *masked* product is computed only where its sparse factor is nonzero.
`pairs.outer(a, b)` is the entries of the symmetric part of a'b, for two sets of cross entries.
"""

import numpy as np

from kssreg._base.arrays import Array, Sparse, csr
from kssreg._base.caching import Frozen, cached
from kssreg._linalg.linked_matrix import LinkedMatrix
from kssreg._linalg.low_rank import LowRank
from kssreg._linalg.pairs import Pairs
from kssreg._linalg.pattern import Pattern

RemainingMatrix = Array | LowRank  # on the remaining columns: entries on `pairs.upper`, or factors


class Reduction(Frozen):
    """The change of basis T, for matrices on the pattern.

    Attributes
    ----------
    pattern
        Where S₀ can be nonzero.
    pairs
        The products of matrices that have the structure of E, for the factor.
    holds_pairs
        Whether the pattern has all the pairs too, so that `pairs.upper` is `pattern.upper`.
    links
        (levels, remaining columns). Has an entry for each *link*: a level of the eliminated block
        and a remaining column that share a row of the data. Only its structure has a meaning.
    coupling
        (n_eliminated, remaining columns). E, whose m rows for a level each have the level's links.
    m
        The number of columns for each level of the eliminated block.
    n_eliminated
        The number of eliminated columns, levels times m.
    """

    def __init__(
        self, pattern: Pattern, links: Sparse, coupling: Sparse, pairs: Pairs, holds_pairs: bool
    ) -> None:
        self.pattern = pattern
        self.pairs = pairs
        self.holds_pairs = holds_pairs
        self.links = links
        self.coupling = coupling
        self.m = pattern.m
        self.n_eliminated = pattern.n_eliminated

    @cached
    def _among_pairs(self) -> Array | slice:
        """The positions of the pattern's remaining part among the entries on `pairs.upper`."""
        if self.holds_pairs:
            return slice(None)
        upper = self.pattern.upper.tocoo()
        return self.pairs.pattern.locate(upper.row, upper.col)

    def on_cross(self, values: Array) -> Sparse:
        """The sparse matrix, eliminated by remaining, whose cross entries are `values`."""
        cross = self.pattern.cross
        return csr((values, cross.indices, cross.indptr), cross.shape)

    @property
    def identity(self) -> Array:
        """The eliminated part of S₀: an identity for each level, (levels, m, m), read-only."""
        return np.broadcast_to(np.eye(self.m), (self.n_eliminated // self.m, self.m, self.m))

    def reduce(self, entries: Array) -> tuple[Array, Array, Array]:
        """The three parts that give T'DT, from the entries of D.

        They are its eliminated blocks, (levels, m, m), and its cross entries; and D's own
        remaining entries, of which `reduced_matrix` and `reduced_entries` make dR.
        """
        eliminated, cross, remaining = self.pattern.split(entries)
        # The cross part becomes cross - eliminated E.
        carried = self._blocks_times(eliminated, self.coupling.data)
        return eliminated.copy(), np.subtract(cross, carried, out=carried), remaining.copy()

    def _beside_coupling(self, eliminated: Array, cross: Array | None) -> Array:
        """The cross entries of the B for which dR is D's remaining part less (E'B + B'E) / 2."""
        if cross is None:
            return self.coupling.data
        values = self._blocks_times(eliminated, self.coupling.data)
        values += 2 * cross
        return values

    def reduced_matrix(
        self, eliminated: Array, cross: Array | None, remaining: Array
    ) -> LinkedMatrix:
        """dR, for products with it, from what `reduce` gives. A `cross` of None means S₀ itself."""
        base = self.pattern.symmetric(remaining)
        return LinkedMatrix.of(base, self.coupling, self._beside_coupling(eliminated, cross))

    def reduced_entries(self, eliminated: Array, cross: Array | None, remaining: Array) -> Array:
        """The entries of `reduced_matrix` on `pairs.upper`."""
        entries = self.pairs.outer(self.coupling.data, -self._beside_coupling(eliminated, cross))
        entries[self._among_pairs] += remaining
        return entries

    def _on_pattern(self, matrix: RemainingMatrix) -> Array:
        """The entries of `matrix` on the pattern's remaining part."""
        if isinstance(matrix, LowRank):
            return matrix.entries(self.pattern.upper)
        return matrix[self._among_pairs]

    def _masked_product(self, cross: Array, matrix: RemainingMatrix) -> Array:
        """The cross entries of the product of `cross`, given by such entries, and `matrix`."""
        if isinstance(matrix, LowRank):
            return matrix.masked_product(self.on_cross(cross))
        return self.pairs.masked_product(cross, matrix)

    def expand(
        self,
        eliminated: Array,
        cross: Array | None,
        inverse: RemainingMatrix,
        sandwich: RemainingMatrix,
    ) -> Array:
        """The entries of S₀⁻¹ D S₀⁻¹.

        `eliminated` and `cross` are those parts of T'DT, as `reduce` gives them; a `cross` of None
        is zero. `inverse` is Z, and `sandwich` is Z dR Z.
        """
        coupling = self.coupling.data
        entries = np.empty(self.pattern.size)
        out_eliminated, out_cross, out_remaining = np.split(entries, self.pattern.cuts)
        out_remaining[:] = self._on_pattern(sandwich)
        # The cross part is cross Z - E sandwich. The eliminated part loses the symmetric part of
        # multiplier E', where the multiplier is 2 cross Z - E sandwich.
        multiplier = np.negative(self._masked_product(coupling, sandwich), out=out_cross)
        if cross is not None:
            multiplier = self._masked_product(cross, inverse)
            out_cross += multiplier
            multiplier += out_cross
        removed = self._blocks_of_product(multiplier, coupling)
        if self.m > 1:
            removed = (removed + removed.transpose(0, 2, 1)) / 2
        np.subtract(eliminated, removed, out=out_eliminated.reshape(removed.shape))
        return entries

    @cached
    def _link_layout(self) -> tuple[Array, list[Array]]:
        """The level of each link; and for each of a level's m rows, each link's cross position."""
        counts = np.diff(self.links.indptr)
        level = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        in_first_row = np.arange(len(level)) + (self.m - 1) * self.links.indptr[level]
        return level, [in_first_row + row * counts[level] for row in range(self.m)]

    def _blocks_times(self, blocks: Array, cross: Array) -> Array:
        """The cross entries of the block-diagonal `blocks`, (levels, m, m), times `cross`."""
        if self.m == 1:
            product = np.repeat(blocks.ravel(), np.diff(self.links.indptr))
            return np.multiply(product, cross, out=product)
        level, positions = self._link_layout
        product = np.zeros(len(cross))
        for a, b in np.ndindex(self.m, self.m):
            product[positions[a]] += blocks[:, a, b][level] * cross[positions[b]]
        return product

    def _blocks_of_product(self, first: Array, second: Array) -> Array:
        """The diagonal blocks, (levels, m, m), of first second', both given by cross entries."""
        if self.m == 1:
            ones = np.ones(self.coupling.shape[1])
            return (self.on_cross(first * second) @ ones).reshape(-1, 1, 1)
        level, positions = self._link_layout
        n_levels = self.n_eliminated // self.m
        blocks = np.empty((n_levels, self.m, self.m))
        for a, b in np.ndindex(self.m, self.m):
            blocks[:, a, b] = np.bincount(
                level, first[positions[a]] * second[positions[b]], n_levels
            )
        return blocks
