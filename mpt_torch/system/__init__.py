"""Files and clocks: text encodings, atomic writes, folder listings, the cache and a stopwatch."""
