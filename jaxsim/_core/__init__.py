"""Keys to bits to variates, the retry engine, and the one place for shapes and checks."""
