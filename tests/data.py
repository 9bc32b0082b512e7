"""The public data sets, which live beside the checkout and not in it."""

import json

import pytest

from benchmarks.datasets import DATA as FOLDER
from benchmarks.datasets import read_maros_meszaros

needs_data = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/data is absent")


def siconos():
    return json.loads((FOLDER / "siconos-lcp.json").read_text())


def maros_meszaros():
    return read_maros_meszaros(FOLDER / "maros-meszaros")
