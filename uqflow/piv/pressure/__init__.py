"""Stage 3: from velocity to pressure (eqs. 1 and 2).

In: the posteriors of a frame and its neighbours in time, and the boundary conditions. Out: the
frame's `Momentum` equation, which maps velocities to a pressure field, and the weights that turn
that field into probes and forces.
"""
