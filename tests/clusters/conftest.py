"""Against the scratch queue that .ci/with-slurm or .ci/with-sge starts, and never a real site's.

Tests stop the controller and fill the nodes, so they run one at a time.
"""

import os

import pytest

from tests.support.bench import wait_until
from tests.support.cluster import Cluster


@pytest.fixture
def cluster(bench):
    if "POPDESIGN_TEST_QUEUE" not in os.environ:
        pytest.skip("needs a scratch queue: run '.ci/with-slurm make test-cluster' as root")
    cluster = Cluster(bench, os.environ["POPDESIGN_TEST_QUEUE"])
    yield cluster
    bench.close()
    cluster.cancel(*cluster.jobs())
    wait_until(lambda: not cluster.jobs())


@pytest.fixture
def slurm(cluster):
    if cluster.system != "slurm":
        pytest.skip("is for Slurm")
    return cluster
