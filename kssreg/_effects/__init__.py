"""Single effects in use: shrunken, left out, on the right of a regression, and across groups."""
