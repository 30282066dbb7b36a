import pytest

from monitor.analysis.samplers import require_sampler
from monitor.errors import InputError


def skip_without(sampler):
    try:
        require_sampler(sampler)
    except InputError:
        if sampler != "pymultinest":
            raise
        pytest.skip("MultiNest's library is not in LD_LIBRARY_PATH")
