"""Whether jaxlyap is right on this device, and how fast it is there."""
