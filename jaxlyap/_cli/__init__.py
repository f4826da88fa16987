"""The `jaxlyap` command."""
