"""Volumes and their grids: geometry, filters, Fourier transforms and Poisson solvers."""
