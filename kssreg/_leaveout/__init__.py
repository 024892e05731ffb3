"""What leaving a row or cluster out takes: leverages, leave-out residuals and error variances."""
