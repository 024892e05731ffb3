"""Pickles of results from version 0.2 name this module to rebuild their formula's scope."""

from kssreg._formula.scope import _unpickle as _unpickle
