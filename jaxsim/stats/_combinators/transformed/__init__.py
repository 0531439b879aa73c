"""The laws behind `stats.transform`."""
