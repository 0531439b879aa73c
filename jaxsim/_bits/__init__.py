"""From a key to variates: the hash, the counter and the transforms."""
