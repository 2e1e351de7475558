"""Physical constants."""

GAMMA_MHZ_PER_T = 42.577478
# R2* that a ppm of either sign adds: 137/s at 3 T (Shin et al. 2021), and in step with the field.
RELAXIVITY_PER_S_PPM_T = 137.0 / 3
