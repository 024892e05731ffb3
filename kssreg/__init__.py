"""Leave-out variance components, standard errors and tests (Kline, Saggio and Sølvsten)."""

from . import plots, simulate
from ._api.across import Autocovariances
from ._api.compare import Comparison, compare
from ._api.component import VarianceComponent
from ._api.convert import from_statsmodels
from ._api.difference import Difference
from ._api.groups import EffectComparison, compare_effects
from ._api.mobility import EventStudy, LimitedMobility
from ._api.model import KSSModel
from ._api.outcomes import OutcomeComparison, compare_outcomes
from ._api.projection import Projection
from ._api.results import KSSResults
from ._api.tables import ComponentTable
from ._design.fates import leave_out_set
from ._inference.component import Diagnostics
from ._inference.distributions import critical_value
from ._inference.wald import RestrictionTest
from .errors import KSSError, KSSWarning

__version__ = "0.1.0"

__all__ = [
    "Autocovariances",
    "Comparison",
    "ComponentTable",
    "Diagnostics",
    "Difference",
    "EffectComparison",
    "EventStudy",
    "KSSError",
    "KSSModel",
    "KSSResults",
    "KSSWarning",
    "LimitedMobility",
    "OutcomeComparison",
    "Projection",
    "RestrictionTest",
    "VarianceComponent",
    "compare",
    "compare_effects",
    "compare_outcomes",
    "critical_value",
    "from_statsmodels",
    "leave_out_set",
    "plots",
    "simulate",
]
