"""Preloaded by the tests' Dask workers; see `toy.pinned_digest`."""

from tests.compute.toy import pinned_digest
from uqflow.compute import payloads


def dask_setup(worker):
    payloads.code_digest = pinned_digest
