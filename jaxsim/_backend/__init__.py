"""What the library knows about JAX and its compiler: modes, targets, internals, workarounds."""
