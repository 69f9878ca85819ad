"""A result's error sources, read back from its summary."""

import math
from importlib import import_module
from typing import Any

from uqflow.core.errors import InputError
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.source import Source

# The class of each kind of form. A file names the kind only, so reading one runs no foreign code.
_FORMS = {
    "noise": "uqflow.uncertainty.forms.Noise",
    "stored": "uqflow.uncertainty.forms.Stored",
    "on_nodes": "uqflow.fields.node_errors.OnNodes",
    "smooth_field": "uqflow.mri.results.error_forms.SmoothField",
    "pressure_response": "uqflow.piv.results.error_forms.PressureResponse",
    "particles": "uqflow.ptv.results.error_forms.ParticleErrors",
}


def restore_errors(entries: list[dict[str, Any]]) -> list[FieldError]:
    """The inverse of `describe_error`, for each entry of the summary's ``error_sources``."""
    try:
        return [_restore(**entry) for entry in entries]
    except (KeyError, TypeError):
        raise InputError("its error sources are damaged; run the method again.") from None


def _restore(form: dict[str, Any], assumption: str, **source: Any) -> FieldError:
    module, _, name = _FORMS[form["kind"]].rpartition(".")
    source["dof"] = source["dof"] or math.inf
    if not isinstance(source["over_frames"], str):
        source["over_frames"] = tuple(source["over_frames"])
    values = {key: value for key, value in form.items() if key != "kind"}
    return FieldError(Source(**source), getattr(import_module(module), name)(**values), assumption)
