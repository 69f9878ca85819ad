"""What the three engines share: errors, units, settings and the result."""
