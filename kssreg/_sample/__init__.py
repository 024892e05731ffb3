"""Which rows are used: the roles of the effects, the mobility graph, and pruning."""
