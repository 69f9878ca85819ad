"""Error bars for flow measurements."""

__version__ = "0.1.0"
