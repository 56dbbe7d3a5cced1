import pytest

from femspde.cli import main


@pytest.fixture
def command(capsys):
    """Runs a command line, checks its exit code, and gives what it printed."""

    def run(line, code=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        output = capsys.readouterr()
        assert found == code, output.err
        return output

    return run
