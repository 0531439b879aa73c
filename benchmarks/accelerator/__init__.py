"""jaxsim on a GPU: `python -m benchmarks.accelerator` times it, and `.guard` compiles it."""
