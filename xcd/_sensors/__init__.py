"""Spectral responses and the sensor model."""
