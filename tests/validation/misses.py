"""Aims that are not met. Their checks stand as they are, and fail loudly once they pass.

A missed aim raises its own kind of error, after the case's other assertions. So a second
regression in the same case still fails.
"""

import pytest


class TooWideError(AssertionError):
    """An interval holds the truth, but is far wider than it need be."""


class TooNarrowError(AssertionError):
    """A std is smaller than a comparison suggests."""


class TooFewFoundError(AssertionError):
    """Too small a share of the true particles or vectors was found."""


class TooInaccurateError(AssertionError):
    """The value's error is larger than aimed for, whatever its interval."""


def require(condition, error, message=""):
    if not condition:
        raise error(message)


def missed(*values, by, raises):
    """The parameters of a case that misses one aim, ``by`` the figure that the docs give."""
    return pytest.param(*values, marks=pytest.mark.xfail(raises=raises, reason=by))
