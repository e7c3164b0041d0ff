"""Fixtures that keep files in a test's temporary folder."""

import pytest

from geomstats_splines.io import read_landmarks, write_landmarks


@pytest.fixture
def save(tmp_path):
    """A function that saves text or bytes as a file, and returns its path."""

    def save(content, name="in.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    """A function that saves text or bytes as a file, and returns its series."""

    def read(content, name="in.csv", **options):
        return read_landmarks(save(content, name), **options)

    return read


@pytest.fixture
def write(tmp_path):
    """A function that writes a series, and returns the bytes of the file."""

    def write(series, name="out.csv"):
        write_landmarks(tmp_path / name, series)
        return (tmp_path / name).read_bytes()

    return write
