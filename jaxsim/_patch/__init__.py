"""Making `jax.random` itself draw from jaxsim."""
