"""The sampling variance of a leave-out estimate, under each method of `se`."""
