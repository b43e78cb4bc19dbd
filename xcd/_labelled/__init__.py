"""The xarray API."""
