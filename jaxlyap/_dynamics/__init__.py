"""A user's map or flow, made into one uniform step."""
