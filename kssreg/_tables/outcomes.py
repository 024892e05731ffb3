"""Covariances of effects across outcomes that share a design, and their errors' covariance."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array, column_blocks, csr, dot, group_sums
from kssreg._base.caching import memoized
from kssreg._base.checks import suggest
from kssreg._base.memory import has_room
from kssreg._base.parallel import together
from kssreg._components.decomposition import Decomposition, NamedPredictors
from kssreg._components.fit import Fit
from kssreg._components.pooled import PooledPredictor, cost_of_solves
from kssreg._components.quadratic import DirectedMoment, Moment, centred_signs
from kssreg._components.statistic import Pair
from kssreg._inference.components.bilinear import CrossEstimate, CrossPart
from kssreg._inference.components.component_set import ComponentSet, parts_of
from kssreg._inference.components.derived import correlation
from kssreg._inference.components.estimate import Linearization
from kssreg._leaveout.units import ClusterUnits
from kssreg._tables.group_mean_traces import AFFORDABLE
from kssreg.errors import KSSError

Place = tuple[str, str]  # an effect, and an outcome
_PROBES = 64


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each outcome's own components. Those across outcomes use the first one's factor."""

    component_sets: Mapping[str, ComponentSet]

    @property
    def _first(self) -> ComponentSet:
        return next(iter(self.component_sets.values()))

    @property
    def effects(self) -> list[str]:
        return list(self._first.estimation.predictors.effects)

    def named(self, name: str) -> CrossEstimate:
        """Such as cov(worker[y], firm[hours])."""
        known = {f"{e}[{o}]": (e, o) for e in self.effects for o in self.component_sets}
        places = {re.sub(r"\s", "", text): place for text, place in known.items()}
        kind, inside = parts_of(name)
        for cut in range(1, len(inside) + 1):  # an outcome may have a comma in it
            first, second = ",".join(inside[:cut]), ",".join(inside[cut:])
            second = second or first * (kind == "var")
            if first in places and second in places and (kind != "var" or cut == len(inside)):
                if kind in ("var", "cov"):
                    return self.covariance(places[first], places[second])
                if kind == "corr":
                    return self.correlation(places[first], places[second])
        first, last = list(known)[0], list(known)[-1]
        unknown = next((own for own in inside if own not in places), "")
        raise KSSError(
            f"There is no component {name!r}. Write it like 'cov({first}, {last})', or with var or "
            f"corr. {suggest(unknown, known)}"
        )

    @memoized
    def correlation(self, first: Place, second: Place) -> CrossEstimate:
        both = self.covariance(first, second)
        variances = [self.covariance(own, own) for own in (first, second)]
        sizes = [self.component_sets[own[1]].table.total for own in (first, second)]
        name = "corr({}[{}], {}[{}])".format(*first, *second)
        found = correlation(name, [both, *variances], sizes)
        assert isinstance(found, CrossEstimate)
        return found

    @memoized
    def covariance(self, first: Place, second: Place) -> CrossEstimate:
        (a, one), (b, other), component_set = first, second, self._first
        if self.effects.index(a) > self.effects.index(b):
            name = f"cov({a}[{one}], {b}[{other}])"
            return replace(self.covariance(second, first), name=name)
        if one == other:
            own = self.component_sets[one]
            raw = own.table.raw((a,), (b,))
            values, batches = raw.values[0], {_kind(own.table): own.table.batches(raw)}
        else:
            values, batches = self._across(first, second)
        part = CrossPart.of(component_set.part((a, b)), self._fit(one), self._fit(other))
        name = f"var({a}[{one}])" if first == second else f"cov({a}[{one}], {b}[{other}])"
        define = partial(Linearization, [(1.0, part)], is_ratio=True)
        found = CrossEstimate(
            name,
            values,
            batches,
            (),
            component_set.estimation,
            component_set.shared_inference,
            define,
        )
        is_open = [
            e for e in (a, b) if np.isnan(component_set.table.moment_of((e,), (e,)).values[0, 0])
        ]
        qualified = component_set.qualified(found, a, b, is_open)
        assert isinstance(qualified, CrossEstimate)
        return replace(qualified, is_bound=qualified.is_bound and one == other)

    @memoized
    def _fit(self, outcome: str) -> Fit:
        first, own = self._first.estimation.main, self.component_sets[outcome].estimation.main
        return own if own is first else Fit(first.rule, own.y, first.center)

    @memoized
    def _polarised(self, one: str, other: str) -> tuple[float, list[Decomposition]]:
        """The sum and the difference of two outcomes, in units that keep the digits of both."""
        table, fits = self._first.table, [self._fit(one), self._fit(other)]
        sizes = [float(np.std(fit.y)) or 1.0 for fit in fits]
        x, y = (fit.y / size for fit, size in zip(fits, sizes, strict=True))
        predictors = NamedPredictors(self._first.estimation.predictors.effects, {}, None)

        def of(own: Array) -> Decomposition:
            fit = Fit(table.fit.rule, own, table.fit.center)
            return Decomposition(fit, predictors, own, table.averager)

        hat, n = table.fit.hat, len(x)
        # With the factor's derivative at hand, passes over the rows are all that is left.
        at_once = not hat.draws and hat.inverse.shares_derivative and has_room(1000.0 * n)
        both = together(lambda: of(x + y), lambda: of(x - y), n * at_once)
        return sizes[0] * sizes[1] / 4, list(both)

    def _across(self, first: Place, second: Place) -> tuple[Array, dict[str, Array]]:
        (a, one), (b, other), table = first, second, self._first.table
        scale, (plus, minus) = self._polarised(*sorted((one, other)))
        raw = plus.raw((a,), (b,)), minus.raw((a,), (b,))
        values = scale * (raw[0].values - raw[1].values)[0]
        batches = {_kind(table): scale * (plus.batches(raw[0]) - minus.batches(raw[1]))}
        if a != b:  # that was the symmetric part
            fits, moment = (self._fit(one), self._fit(other)), self._first.part((a, b)).quadratic
            assert isinstance(moment, Moment)
            form = DirectedMoment(moment.system, moment.a, moment.b, moment.shares)
            x, y = (fit.coefficients for fit in fits)
            values += (dot(x, form.times(y)) - dot(y, form.times(x))) / 2
            skew = self._skew(form, (a, b), *fits)
            values[2] -= skew.mean()
            batches |= {"probes": skew} if len(skew) > 1 else {}
        return values, batches

    def _skew(self, form: DirectedMoment, effects: Pair, one: Fit, other: Fit) -> Array:
        """The bias from what is not symmetric in both B and the errors' covariance, within
        clusters: its value, or one estimate for each probe."""
        hat, system = one.hat, one.system
        if not isinstance(hat.solved_units, ClusterUnits):
            return np.zeros(1)
        left_out = hat.solved_units.left_out
        sums = [
            [
                system.x.mixed(left_out.weighted_sums(v))
                for v in (hat.within(f.centered), f.leave_out_residual)
            ]
            for f in (one, other)
        ]

        def bias(u: Array, v: Array) -> Array:
            out = np.zeros(u.shape[1])
            for left, right in zip(sums[0], sums[1][::-1], strict=True):
                out += np.einsum("ij,ij->j", left.times(u), right.times(v))
                out -= np.einsum("ij,ij->j", left.times(v), right.times(u))
            return out / 4

        factors = self._exact_factors(form, effects, hat.solved_units)
        if factors is not None:
            return np.array([sum(bias(u, v).sum() for u, v in factors)], float)
        rng, found = np.random.default_rng([self._first.shared_inference.seed, 11]), []
        for block in column_blocks(_PROBES, system.n):
            signs = centred_signs(rng, form.shares, block.stop - block.start)
            found.append(
                bias(
                    *(
                        system.solve(predictor.transposed_times(signs))
                        for predictor in (form.a, form.b)
                    )
                )
            )
        return np.concatenate(found)

    def _exact_factors(
        self, form: DirectedMoment, effects: Pair, solved_units: ClusterUnits
    ) -> Iterator[tuple[Array, Array]] | None:
        """Columns u and v whose products add up to G A G, as far as it matters, if they are few."""
        system, design = form.system, self._first.estimation.design
        if solved_units.layout.is_diagonal:  # only the border varies within a cluster
            return _border_factors(form)
        block, shares = (
            design.family_of(design.effects[effects[1]]).block,
            self._first.table.averager.shares,
        )
        a, b = (
            system.predictor_matrix(self._first.estimation.predictors.effects[name])
            for name in effects
        )
        sums = csr(group_sums(block.codes, block.levels, np.array(shares)))
        weight = np.bincount(block.codes, shares)
        left, right = a.mixed(sums).joined(), b.mixed(sums.multiply(1 / weight[:, None])).joined()
        cost = (
            cost_of_solves(system, [PooledPredictor.of_groups(right)])
            + 100.0 * block.levels * solved_units.count
        )
        if cost > AFFORDABLE:
            return None
        mean = weight @ right
        return (
            (system.solve(left[own].toarray().T), system.solve((right[own].toarray() - mean).T))
            for own in column_blocks(block.levels, max(system.width, solved_units.count))
        )


def _border_factors(form: DirectedMoment) -> Iterator[tuple[Array, Array]]:
    """G A G less G0 A G0 is K (G A'K)' + (G0 A K) K'."""
    system, turned = form.system, DirectedMoment(form.system, form.b, form.a, form.shares)
    for own in column_blocks(system.border.shape[1], system.n):
        border = system.border[:, own]
        yield border, system.solve(turned.times(border))
        solved = np.zeros(border.shape)
        solved[: system.split] = system.solve_sparse(form.times(border)[: system.split])
        yield solved, border


def _kind(table: Decomposition) -> str:
    """Fits with the same settings share their draws."""
    drawn = table.fit.hat.jla
    return repr(drawn and drawn.jla_settings)
