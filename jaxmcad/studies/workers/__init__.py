"""Where batches run: in threads on this machine, or on a Dask cluster."""
