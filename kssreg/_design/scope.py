"""An alias that keeps old pickles readable.

Pickles of results from version 0.2 call `kssreg._design.scope._unpickle` to rebuild their
formula's scope: the caller's variables and functions that the formula uses.
"""

from kssreg._formula.scope import _unpickle as _unpickle
