"""Field and signal equations on tensors. Radians, seconds, millimetres and ppm; no files.

In the docstrings, a volume is an (x, y, z) tensor and a mask is a boolean one. A half spectrum is
a volume's real FFT, (x, y, z // 2 + 1). A scalar is a tensor without axes, which stays on its
device. A step is a forward difference between neighbouring voxels, and a turn is 2π of phase.
"""
