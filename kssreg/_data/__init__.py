"""From the caller's table to columns: frames, files and lazy sources, ids and their checks."""
