import numpy as np
import pytest

import reference
from keras_dufp_cli.main import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", reference.channels(20, 4, 3))
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(command, *more, succeeds=True):
        try:
            status = main([*command.split(), *more])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert (status == 0) == succeeds, err
        return out if succeeds else err

    return run
