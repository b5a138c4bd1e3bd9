"""Monte Carlo studies in constant memory, and their metrics."""
