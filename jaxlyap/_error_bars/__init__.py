"""From sums to a value, an error and a status. docs/method.md lists the sources of error."""
