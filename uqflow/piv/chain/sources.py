"""What ``piv-pressure`` takes from the other methods, under the names that programs import."""

from uqflow.fields.origin import Origin
from uqflow.fields.scan import Scan
from uqflow.fields.tracks.table import Tracks

__all__ = ["Origin", "Scan", "Tracks"]
