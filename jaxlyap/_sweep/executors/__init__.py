"""Who does a sweep's jobs: this process's threads, an executor's workers, or JAX's processes."""
