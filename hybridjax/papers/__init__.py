"""The claims of the five sources, recomputed. Each source's module has a function `chapter`."""
