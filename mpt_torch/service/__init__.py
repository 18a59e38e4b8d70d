"""`mpt serve`: cameras that are tracked and counted for months, with a page, an API and events."""
