import pytest


@pytest.fixture(autouse=True)
def compilers(require):
    require("gcc", "g++")
