"""Find a fit's variance components by name, tabulate them, and make new ones from a matrix."""

import re
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._arrays import Sparse, csr, selection
from .._checks import first_few, require_memory, suggest
from .._components.decomposition import ESTIMATORS, Decomposition, Line, Pair, batch_error
from .._components.estimation import Estimation
from .._components.quadratic import Matrix
from .._design.levels import encode
from .._design.parameters import Parameters
from .._design.problem import read_weights
from .._inference.covariance import Covariance
from .._inference.sampling import Shared
from ..errors import KSSError
from .component import SMOOTH_NOTE, Definition, VarianceComponent


class Catalogue:
    """The components of one decomposition. They share B_ii, which is the costly part."""

    def __init__(
        self, estimation: Estimation, table: Decomposition, shared: Shared | None = None
    ) -> None:
        self.estimation, self.table, self._shared = estimation, table, shared
        self._components: dict[tuple[str, bool, int], VarianceComponent] = {}
        self._parts: dict[tuple[Pair, int], Any] = {}

    @cached_property
    def shared(self) -> Shared:
        if self._shared is not None:
            return self._shared
        estimation, moving = self.estimation, self.estimation.problem.moving
        return Shared(estimation.main.hat, moving, estimation.settings.seed, estimation.progress)

    def regrouped(self, by: Any, weights: Any) -> tuple["Catalogue", pd.Index | None]:
        """The moments within groups or under other weights, and the groups' labels."""
        table = self.estimation.problem.table
        shares, groups, labels = self.estimation.design.weights, None, None
        if weights is not None:
            shares = read_weights(table, weights)
            if np.isnan(shares).any() or not shares.any():
                raise KSSError("weights= is missing in the sample, or zero throughout. Fill it in.")
        if by is not None:
            if not self.estimation.design.effects:
                raise KSSError("by= splits the moments of effects, and this model has none.")
            column = table.aligned(by, "by")
            groups, labels = encode(column)
            if (groups < 0).any():  # those rows are a group of their own, not dropped
                groups = np.where(groups < 0, len(labels), groups).astype(np.int32)
                labels = labels.append(pd.Index([np.nan]))
            labels = labels.rename(column.name)
        return Catalogue(
            self.estimation, self.estimation.decompose(shares, groups), self.shared
        ), labels

    def resolve(self, name: str) -> str:
        """The table's spelling of a name, whatever its spacing and the order of a pair."""

        def key(text: str) -> list[str]:
            kind, _, inside = re.sub(r"\s", "", text).removesuffix(")").partition("(")
            return [kind, *sorted(inside.split(","))]

        for known in self.table.lines:
            if key(known) == key(str(name)):
                return known
        raise KSSError(f"There is no component {name!r}. {suggest(name, self.table.lines)}")

    def line(self, name: str, shares: bool) -> Line:
        line = self.table.lines[name]
        return line.share(self.table.total) if shares else line

    def component(self, name: str, shares: bool = False, group: int = 0) -> VarianceComponent:
        name = self.resolve(name)
        shares = shares and not self.table.lines[name].is_ratio
        if (name, shares, group) not in self._components:
            line = self.line(name, shares)
            self._components[name, shares, group] = VarianceComponent(
                f"{name} / var(y)" if shares else name,
                line.values[group],
                self.table.simulation_error(line, group),
                line.reasons,
                self.estimation,
                self.shared,
                partial(self._define, line, group),
            )
        return self._components[name, shares, group]

    def _define(self, line: Line, group: int) -> Definition:
        gradient, of_total = line.derivatives(group)
        parts = [(factor, *self._part(pair, group)) for pair, factor in gradient.items()]
        obstacle = ""
        if self.table.involves_known(line):
            obstacle = "controls='partial' takes the controls as known. Use controls='joint'."
        elif of_total and self.table is not self.estimation.decomposition:
            obstacle = "under by= or weights=, only those that do not involve var(y) have one."
        elif of_total and self.estimation.sides.known is not None:
            obstacle = "it involves var(y), and controls='partial' changed y. Use controls='joint'."
        elif all(part.vanishes() for _, part, _ in parts):
            obstacle = "it is zero by design, whatever the outcome."
        return Definition(parts, of_total, line.is_ratio, obstacle)

    def _part(self, pair: Pair, group: int) -> Any:
        if (pair, group) not in self._parts:
            moment = self.table.moment(pair, group)
            blocks = cache(partial(moment.blocks, self.shared.hat, self.shared.seed))
            self._parts[pair, group] = (moment, blocks)
        return self._parts[pair, group]

    def frame(self, shares: bool, se: bool, alpha: float, labels: pd.Index | None) -> pd.DataFrame:
        names, groups = list(self.table.lines), self.table.averager.count
        values = np.stack([self.line(name, shares).values for name in names], axis=1)
        index = pd.Index(names)
        if labels is not None:
            index = pd.MultiIndex.from_product([labels, names], names=[labels.name, None])
        frame = pd.DataFrame(values.reshape(-1, 3), index, ESTIMATORS)
        notes = self.table.notes()
        if se:
            rows = []
            for group in range(groups):
                rows += [self._inference(name, shares, group, alpha, notes) for name in names]
                if labels is not None:  # each holds arrays as long as the data
                    self._components.clear()
                    self._parts.clear()
            frame[["se", "lower", "upper", "q"]] = np.array(rows, float)
            notes += [SMOOTH_NOTE, "Intervals for ratios use the delta method, and so q = 0."]
        frame.attrs["notes"] = list(dict.fromkeys(notes))
        return frame

    def _inference(
        self, name: str, shares: bool, group: int, alpha: float, notes: list[str]
    ) -> list[float]:
        component = self.component(name, shares, group)
        if np.isnan(component.kss):
            return [np.nan] * 4
        obstacle = component._definition.obstacle
        if obstacle:
            notes.append(f"{name} has no standard error: {obstacle}")
            return [np.nan] * 4
        row = [component.se(), *component.conf_int(alpha), component._choose_q("auto")]
        notes += component.notes
        if shares:  # a share is as weakly identified as its numerator
            self.component(name, False, group)._choose_q("auto")
            notes += self.component(name, False, group).notes
        return row

    def quadratic_form(self, given: Any, parameters: Parameters) -> VarianceComponent:
        estimation, fit = self.estimation, self.estimation.main
        system = fit.system
        if system is not estimation.system:
            raise KSSError("quadratic_form works on params, so it needs controls='joint'.")
        over_params = _read_matrix(given, parameters)
        used = np.flatnonzero(np.diff(over_params.indptr))
        over_params = over_params[used][:, used]
        picks = selection(used, parameters.count)
        functions = parameters.combine(picks)[0]
        quadratic = Matrix(
            system, (functions @ system.basis).T @ over_params @ functions @ system.basis
        )

        plug_in = float(fit.coefficients @ quadratic.times(fit.coefficients))
        traces = [fit.scale * quadratic.trace(fit.hat.inverse), quadratic.trace(fit.covariance)]
        values, reasons = plug_in - np.array([0.0, *traces]), []
        # A is identified if A b is; one random combination of its rows tells.
        trial = csr((over_params @ np.random.default_rng(0).uniform(1, 2, len(used)))[None])
        combined = csr(trial @ functions)
        if not (parameters.combine(trial @ picks)[1].all() and system.identifies(combined).all()):
            values[:] = np.nan
            reasons.append("A involves coefficients that the data do not identify.")
        elif Covariance(fit, "KSS").involves_left_out_worker(combined).any():
            values[2] = np.nan
            reasons.append("A involves worker effects, and the whole worker is left out.")
        replicates = fit.leave_out[1]
        error = 0.0
        if replicates is not None:
            error = batch_error(replicates(quadratic.entries, *quadratic.remainder()))
        blocks = cache(partial(quadratic.blocks, fit.hat, self.shared.seed))
        definition = Definition([(1.0, quadratic, blocks)])
        return VarianceComponent(
            "quadratic form", values, error, reasons, estimation, self.shared, lambda: definition
        )


def _read_matrix(given: Any, parameters: Parameters) -> Sparse:
    """The symmetric A over params, from A or from (A1, A2)."""
    count = parameters.count

    def read(matrix: Any, square: bool) -> Sparse:
        if isinstance(matrix, pd.DataFrame) and not pd.api.types.is_integer_dtype(matrix.columns):
            known = parameters.positions_in(" ".join(map(str, matrix.columns)))
            unknown = [label for label in matrix.columns if label not in known]
            if unknown:
                raise KSSError(
                    f"A has {first_few(unknown)}, not in params. {suggest(unknown[0], known)}"
                )
            place = selection([known[label] for label in matrix.columns], count)
            values = csr(matrix.loc[matrix.columns] if square else matrix) @ place
            matrix = place.T @ values if square else values
        matrix = csr(
            matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))
        )
        if matrix.shape[1] != count or (square and matrix.shape[0] != count):
            raise KSSError(
                f"A is {matrix.shape[0]:,} x {matrix.shape[1]:,}, but there are {count:,} params. "
                "Give a square A over params, or a pair (A1, A2) with a column for each."
            )
        if not np.isfinite(matrix.data).all():
            raise KSSError("A has missing or infinite entries. Replace them with numbers.")
        return matrix

    if isinstance(given, tuple) and len(given) == 2:
        first, second = (read(matrix, False) for matrix in given)
        if first.shape != second.shape:
            raise KSSError("A1 and A2 have different numbers of rows. A is A1' A2, so match them.")
        size = min(np.diff(first.indptr) @ np.diff(second.indptr).astype(float), float(count) ** 2)
        require_memory(48 * size, "Multiplying A1' by A2", "Use component(), or sparser factors.")
        matrix = first.T @ second
    else:
        matrix = read(given, True)
    matrix = csr((matrix + matrix.T) / 2)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise KSSError("A is zero, so the quadratic form is zero whatever the data. Check A.")
    return matrix
