import tempfile
from pathlib import Path

import pytest

from tests.utils.sweeps.local_cluster import LocalCluster


@pytest.fixture(scope="module")
def running_cluster():
    with tempfile.TemporaryDirectory() as home:  # A socket's path must be short.
        cluster = LocalCluster(Path(home))
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("SLURM_CONF", str(cluster.config))
                cluster.start()
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture
def cluster(running_cluster):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(running_cluster.config))
        yield running_cluster
        running_cluster.empty()
