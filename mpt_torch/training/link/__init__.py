"""Training the network of `link`."""
