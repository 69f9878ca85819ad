"""Aims that are not met. Their checks stand as they are, and fail loudly once they pass."""

import pytest


class TooWideError(AssertionError):
    """An interval holds the truth, but is far wider than it need be."""


class TooNarrowError(AssertionError):
    """A std is smaller than a comparison suggests."""


def missed(*values, by):
    """The parameters of a case that misses its aim, ``by`` the figure that the docs give."""
    return pytest.param(*values, marks=pytest.mark.xfail(raises=AssertionError, reason=by))
