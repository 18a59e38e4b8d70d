"""`mpt track` and `mpt detect` on files: many sources in, a result for each out, across crashes and machines."""
