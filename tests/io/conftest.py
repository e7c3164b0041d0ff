import pytest

from geomstats_splines.io import read_landmarks, write_landmarks


@pytest.fixture
def save(tmp_path):
    def save(content, name="in.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, name="in.csv", **options: read_landmarks(
        save(content, name), **options
    )


@pytest.fixture
def write(tmp_path):
    def write(series, name="out.csv"):
        write_landmarks(tmp_path / name, series)
        return (tmp_path / name).read_bytes()

    return write
