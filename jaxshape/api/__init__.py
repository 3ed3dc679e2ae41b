"""The functions that fit. Each reads its input, picks a procedure, and returns the result."""
