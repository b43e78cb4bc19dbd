"""The kernels laid out as Dask graphs."""
