"""The one definition of "the same function": its trace, taken afresh at each call."""
