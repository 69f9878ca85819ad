"""What several engines use: grids, stencils, priors, lumens and fits to scattered particles.

Nothing here knows about an instrument or about pressure.
"""
