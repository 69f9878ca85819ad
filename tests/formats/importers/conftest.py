import pytest

from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import PivImport, import_piv


@pytest.fixture
def vectors(tmp_path):
    """Import a vector file, after writing it if its content is given. Keeps the notes."""

    def run(content=None, name="field.txt", **settings):
        if content is not None:
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        run.notes = Notes()
        return import_piv([tmp_path / name], PivImport.parse(settings), run.notes)

    return run
