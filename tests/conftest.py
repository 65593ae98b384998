import os

# The tests run in several processes, and their tables are too small for BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest

from .studies import fit, paper_fit, small_study


@pytest.fixture
def counts():
    return small_study()[0]


@pytest.fixture
def samples():
    return small_study()[1]


@pytest.fixture(scope="session")
def clean():
    """The fit of the two tables above, which every equivalent input must reproduce."""
    return fit(*small_study())


@pytest.fixture(scope="session")
def sites():
    return fit(*small_study(), "~ site + x")


@pytest.fixture(scope="session")
def paper():
    """The fit of `clean`, with the paper's width and covariance."""
    return paper_fit(*small_study())
