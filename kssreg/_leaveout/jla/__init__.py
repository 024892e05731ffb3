"""The Johnson-Lindenstrauss approximation (JLA): leverages and traces by random projections."""
