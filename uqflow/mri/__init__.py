"""MRI velocimetry: k-space to velocity and flow rate (Rauh et al. 2021)."""
