"""Stage 5: the mean pressure of a turbulent flow, from the Reynolds-averaged equation.

∇p̄ = −ρ(ū·∇ū + ∇·R − ν∇²ū), with the Reynolds stresses R = ⟨u′u′⟩.

In: the snapshots' velocities one at a time, or a frame of means with their stresses. Out: the mean
pressure with its sampling error, or for such a frame, draws of that error.
"""
