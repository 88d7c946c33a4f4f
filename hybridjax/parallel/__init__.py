"""Where pieces of work run: on threads, on devices or on a Dask cluster."""
