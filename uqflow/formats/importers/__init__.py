"""Other programs' files. Each sub-package turns them into one method's measurement."""
