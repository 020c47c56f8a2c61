"""Methods whose step is a linear solve."""
