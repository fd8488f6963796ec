"""One module for each paper: arrays in, arrays out, in the whitened coordinates of the design."""
