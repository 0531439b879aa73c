"""Options of jax.random that choose a precision. All give the exact default here."""

JAX_METHODS = (None, "exact", "approximate")

JAX_MODES = (None, "low", "high", "highest")
