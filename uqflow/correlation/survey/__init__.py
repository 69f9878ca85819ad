"""What all pairs share, from a few of them: the background, the particles and the windows."""
