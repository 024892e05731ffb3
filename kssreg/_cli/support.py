"""Count the workers and firms behind the lines of a table, for `--min-cell`.

A *line* of a table is known by its label, as printed. It rests on one or more *groups* of rows of
the estimation sample: a line of `--by` on its own group, and a difference on two. A group's *size*
is its number of workers or its number of firms, whichever is less. More exactly, these *units* are
the levels of the two main effects. A group is *small* if it has rows, and a size below the minimum.

A table says what its lines rest on with `RestsOn`, and `UnitCounter` does the counting.

The *input rows* are all that the model was given, and `sample.rows` are the positions among them of
the estimation sample. A `Specification` has a formula's terms and the values of their *factors*,
the variables that a term multiplies. `Coding` turns those into statsmodels' columns, in which a
categorical factor's *base level* has no dummy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse, csr, selection
from kssreg._formula.coding import Coding
from kssreg._formula.specification import Specification, Term
from kssreg._sample import careers
from kssreg._sample.sample import Sample

_ROWS_AT_A_TIME = 250_000  # bounds the memory; most groups show their size in the first such batch


@dataclass(frozen=True, eq=False)
class RestsOn:
    """The rows behind some lines of a table. Its other lines rest on the whole sample.

    Attributes
    ----------
    labels : sequence of str, or None
        The labels of the lines, or the names of figures. None is the whole table, as one line.
    needs : ndarray of int, (lines, any number)
        For each line, the groups of which none may be small.
    members : callable
        Takes m positions among `rows` to a sparse (m, groups) matrix, which is nonzero where a row
        is in a group. A row may be in several.
    rows : ndarray of int, or None
        The positions in the sample of the rows that can be in a group; None is all, in order.
    """

    labels: Sequence[str] | None
    needs: Array
    members: Callable[[Array], Sparse]
    rows: Array | None = None

    @classmethod
    def groups(
        cls, labels: Sequence[str] | None, needs: Array, codes: Array, rows: Array | None = None
    ) -> "RestsOn":
        """Lines on groups that are given by `codes`: one group for each of `rows`."""
        n_groups = int(max(codes.max(initial=0), needs.max(initial=0))) + 1
        return cls(labels, needs, lambda positions: selection(codes[positions], n_groups), rows)

    @classmethod
    def every_group(
        cls, labels: Sequence[str] | None, codes: Array, rows: Array | None = None
    ) -> "RestsOn":
        """Lines that each rest on all the groups in `codes`, one group for each of `rows`."""
        n_lines = 1 if labels is None else len(labels)
        needs = np.tile(np.arange(codes.max(initial=0) + 1), (n_lines, 1))
        return cls.groups(labels, needs, codes, rows)

    @classmethod
    def coefficients(cls, spec: Specification, term: Term, rows: Array | None = None) -> "RestsOn":
        """The coefficients of a term, whose values in `spec` are on `rows`.

        Each rests on the rows where its regressor is not zero, and on those that it compares them
        with: the base level's, and those on either side of a dummy. So does the intercept.
        """
        labels = Coding(spec).labels(term)
        extremes = {
            factor: (
                spec.numeric(factor).values.min(axis=0),
                spec.numeric(factor).values.max(axis=0),
            )
            for factor in spec.numerics(term)
        }
        # The base level, and two groups for each numeric column; `_term_members` has their order.
        n_compared = 1 + 2 * sum(len(lowest) for lowest, _ in extremes.values())
        compared = np.tile(len(labels) + np.arange(n_compared), (len(labels) + 1, 1))
        first_group = np.arange(len(labels) + 1)  # the last, for the intercept, is the base level
        needs = np.column_stack([first_group, compared])
        members = partial(_term_members, spec, term, extremes)
        return cls([*labels, Term(()).label], needs, members, rows)


def _term_members(
    spec: Specification, term: Term, extremes: dict[str, tuple[Array, Array]], positions: Array
) -> Sparse:
    """The groups of `RestsOn.coefficients`: one for each coefficient, then the base level, and then
    the rows that are off the lowest and the highest value of each numeric column (`extremes`)."""
    variables = dict(spec.variables)
    for factor in spec.categoricals(term):  # `take` would drop the levels that these rows lack
        variable = spec.categorical(factor)
        variables[factor] = replace(variable, codes=variable.codes[positions])
    numerics = {factor: spec.numeric(factor).take(positions) for factor in extremes}
    ones = {factor: replace(v, values=np.ones(v.values.shape)) for factor, v in numerics.items()}
    regressors, dummies = (
        Coding(replace(spec, variables={**variables, **values})).term_matrix(term, len(positions))
        for values in (numerics, ones)
    )
    is_base = np.asarray(abs(dummies).sum(axis=1)) == 0
    # A term with a coefficient for every combination of levels has no base level. All rows stand
    # in for it, as only a pass over the whole sample could show that a group is empty.
    # Such a term has a `piece`, a set of its columns, in which every factor keeps all its levels.
    is_base |= any(all(piece.values()) for piece in Coding(spec).pieces[term])
    off_extremes = [numerics[f].values != end for f, ends in extremes.items() for end in ends]
    return sparse.hstack([regressors, csr(np.hstack([is_base, *off_extremes]))])


@dataclass(frozen=True)
class Counted:
    """Lines that rest on samples of their own, whose sizes the table knows."""

    labels: Sequence[str] | None  # as in `RestsOn`
    sizes: Sequence[int]  # one for each line


@dataclass(frozen=True, eq=False)
class UnitCounter:
    """Finds the sizes of groups of rows.

    Attributes
    ----------
    units : list of ndarray of int, (input rows,)
        Each row's code as a worker, and as a firm.
    rows : ndarray of int
        The positions among the input rows of those that count.
    minimum : int
        The least size of a group that is not small. Counting stops there.
    """

    units: list[Array]
    rows: Array
    minimum: int

    @classmethod
    def of(cls, sample: Sample, minimum: int) -> "UnitCounter":
        """The counter on the rows of an estimation sample."""
        return cls(_units(sample), sample.rows, minimum)

    def whole_size(self) -> int:
        """The size of all the rows together."""
        return min(int(np.count_nonzero(np.bincount(codes[self.rows]))) for codes in self.units)

    def small_lines(self, support: RestsOn | Counted) -> Array:
        """A mask of the lines that rest on a small group, (lines,)."""
        if isinstance(support, Counted):
            return np.asarray(support.sizes) < self.minimum
        counter = self if support.rows is None else replace(self, rows=self.rows[support.rows])
        sizes = counter.sizes(support.members)
        is_small = (sizes > 0) & (sizes < self.minimum)
        return np.asarray(is_small[support.needs].any(axis=1))

    def sizes(self, members: Callable[[Array], Sparse]) -> Array:
        """The size of each group of `RestsOn.members`, exact below the minimum; (groups,)."""
        n_batches = max(math.ceil(len(self.rows) / _ROWS_AT_A_TIME), 1)
        seen: dict[int, Sparse] = {}  # for each kind of unit, (groups, units): which have met
        for batch in range(n_batches):
            positions = np.arange(batch, len(self.rows), n_batches)  # spread, as rows come sorted
            matrix = members(positions)
            position, group = matrix.nonzero()
            for kind, codes in enumerate(self.units):
                if not batch:
                    seen[kind] = csr((matrix.shape[1], int(codes.max()) + 1))
                is_open = seen[kind].getnnz(axis=1)[group] < self.minimum
                pairs = group[is_open], codes[self.rows[positions[position[is_open]]]]
                seen[kind] += csr((np.ones(is_open.sum()), pairs), seen[kind].shape)
            sizes = np.min([met.getnnz(axis=1) for met in seen.values()], axis=0)
            if (sizes >= self.minimum).all():
                break
        return sizes


def _units(sample: Sample) -> list[Array]:
    """The input rows' codes for each kind of unit. In a model without effects, a row is one."""
    data = sample.data
    units = [data.spec.categorical(factor).codes for factor in unit_factors(sample)]
    # `employer` has the second effect's codes, and `has_graph` says that it is a firm: workers move
    # between its levels.
    if data.employer is not None and not data.has_graph:
        units.append(data.employer)  # a second effect that is no firm, such as the year
    return units or [np.arange(len(data.frame))]


def unit_factors(sample: Sample) -> list[str]:
    """The factors of the formula that tell workers apart, and firms.

    Of an effect such as firm:year that is the firm, which would otherwise count once a year.
    """
    spec, effects = sample.spec, sample.roles.effects
    if not effects:
        return []
    # Each row's code in the first effect. `effects` has the terms of worker, firm and any others.
    worker = sample.role_codes()[0]
    variables = {f: spec.categorical(f) for term in spec.terms for f in spec.categoricals(term)}
    # A *clock* is a factor that tells the time, such as year. A *moving* one changes within careers
    # and is no clock. `careers.employer` picks the factors that name the firm.
    factors = list(effects[0].factors)
    if len(factors) > 1:
        factors = [f for f in factors if not careers.is_clock(variables[f], worker)] or factors
    if sample.data.has_graph:
        employer = careers.employer(spec.factors(effects[1]), worker)
        return factors + [f for f in effects[1].factors if any(variables[f] is v for v in employer)]
    # The second effect is no firm, as under --effects worker,year; the largest control may be.
    moving = [f for f, variable in variables.items() if careers.moving_factors([variable], worker)]
    return factors + sorted(moving, key=lambda f: len(variables[f].levels))[-1:]
