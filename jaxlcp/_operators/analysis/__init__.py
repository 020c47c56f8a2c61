"""What the host learns from a matrix's pattern and entries, once for all its solves."""
