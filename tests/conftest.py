import jax

# Two devices for the sharding tests. Fresh interpreters, with none of this, are tested apart.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # Compiling takes most of the time.
