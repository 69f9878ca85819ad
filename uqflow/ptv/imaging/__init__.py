"""Stage 2: single images, and the model of a particle's image (a "spot").

In: recorded frames. Out: `FrameImages` without background, a weight for every pixel, and the spots
that are fitted to them.
"""
