"""Special functions: the tails of the gamma, beta and normal laws, and their inverses."""
