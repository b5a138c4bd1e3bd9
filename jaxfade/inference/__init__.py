"""From data back to a model: estimates, likelihoods, fits and bounds."""
