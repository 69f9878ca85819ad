"""The fields, their error sources, the findings and the warnings."""
