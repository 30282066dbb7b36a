import numpy as np
import pytest


@pytest.fixture
def random():
    return np.random.default_rng(2016)


@pytest.fixture(params=[1, pytest.param(10, marks=pytest.mark.long)])
def effort(request):
    return request.param
