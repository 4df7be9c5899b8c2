"""Clusters that the user started: one that adapts, and workers whose disk fills."""

import errno
import gc
import os

import distributed
import numpy as np
import pytest

import nestmix
from nestmix.errors import ExecutionError
from nestmix.execution import spilling
from nestmix.execution.cluster import ClusterExecutor
from nestmix.execution.parts import spread
from servers import until
from support import assert_same_fit, nested_frame

pytestmark = pytest.mark.xdist_group("clusters")


def local_cluster(workers, **options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit="16GB",
        **options,
    )


def test_an_adaptive_cluster_starts_from_no_worker():
    frame, formula = nested_frame(), "y ~ x + (1 | a)"
    with local_cluster(0) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert_same_fit(nestmix.fit(formula, frame), nestmix.fit(formula, frame, client))
        until(lambda: not cluster.scheduler.tasks)


def two_pieces(_):
    """Together they pass the 25 MB that a worker holds in a shuffle under a bound of 400 MB."""
    return [np.zeros(2_000_000), np.zeros(2_000_000)]


def test_a_full_disk_is_emptied_and_a_higher_bound_then_helps(tmp_path, monkeypatch):
    def fill_up(value, stream):
        stream.write(b"all that fits")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(spilling, "_write", fill_up)
    with (
        local_cluster(1, local_directory=tmp_path) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        tight, roomy = (ClusterExecutor(client, memory, 60) for memory in (400_000_000, 2_000_000_000))
        gc.disable()
        try:
            with pytest.raises(ExecutionError, match=r"the disk is full.*--local-directory"):
                tight.shuffle(two_pieces, spread([0]), 2)
            until(lambda: not list(tmp_path.rglob("nestmix-*")), 30)
            assert roomy.map(len, roomy.shuffle(two_pieces, spread([0]), 2)) == [1, 1]
        finally:
            gc.enable()
            tight.close()
            roomy.close()
