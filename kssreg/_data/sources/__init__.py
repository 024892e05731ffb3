"""Tables that are not in memory, and passes over them in blocks of whole workers."""
