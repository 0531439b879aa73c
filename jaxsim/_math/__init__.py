"""Functions of numbers, with no key."""
