"""The tangent step, the loop and the sinks that every analysis runs on."""
