"""The interface that tables and the distributions of `stats` share, with its defaults."""
