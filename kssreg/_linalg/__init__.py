"""Solves, leverages and traces on a design, exact or by random projection."""
