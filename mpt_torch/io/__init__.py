"""Finding sources, reading and writing files, decoding and drawing."""
