"""The maths, on NumPy arrays. No Dask, no xarray."""
