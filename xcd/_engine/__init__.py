"""The method on windows of NumPy pixels: fitted once on a sample, then applied to every tile."""
