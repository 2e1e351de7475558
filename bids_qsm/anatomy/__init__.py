"""Brain mask, registration, atlases and region statistics.

A world position is x, y and z in mm, in RAS order. A shape of (x, y, z) is an image's grid, and one
of (voxel,) lists a mask's voxels in the order of `image[mask]`.
"""
