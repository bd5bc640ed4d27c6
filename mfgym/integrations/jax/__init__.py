"""The env as pure JAX functions. `mfgym.jax_env` is the way in."""
