import pytest

from certsync.cli import main


@pytest.fixture
def run(capsys):
    """Run the command in this process: its exit status, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as leaving:
            main(list(map(str, arguments)))
        return leaving.value.code, *capsys.readouterr()

    return run
