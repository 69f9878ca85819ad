"""A result as people read it: terminal table, JSON, figures and HTML."""
