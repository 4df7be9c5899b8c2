import contextlib
import subprocess
import sys
from pathlib import Path

import dask_jobqueue
import distributed
import psutil
import pytest
import yaml

import nestmix
from nestmix.errors import ExecutionError, SpecError
from nestmix.execution.launching import kubernetes_arguments, queue_arguments
from nestmix.execution.place import Place, open_executor
from nestmix.execution.profile import load_profile
from servers import Cluster
from support import assert_same_fit, command, nested_frame, write_spec

DEPLOY = Path(__file__).parents[2] / "deploy"
MODEL = {"formula": "y ~ x + (1 + x | a)"}


def profile_at(folder, **content):
    (path := folder / "profile.yaml").write_text(yaml.safe_dump(content))
    return str(path)


def listeners_during(*arguments):
    """Every address that the command or a child of it listens on while it runs."""
    process = subprocess.Popen(
        [sys.executable, "-m", "nestmix", *map(str, arguments)], stderr=subprocess.PIPE, text=True
    )
    seen, family = set(), {root := psutil.Process(process.pid)}
    for _ in process.stderr:
        with contextlib.suppress(psutil.Error):
            family |= set(root.children(recursive=True))
            seen |= {own.laddr for member in family for own in member.net_connections() if own.status == "LISTEN"}
    assert process.wait() == 0
    assert all(member.status() == psutil.STATUS_ZOMBIE for member in psutil.wait_procs(family - {root}, 5)[1])
    return seen


@pytest.mark.parametrize("way", ["threads", "workers", "profile"])
def test_what_is_started_listens_on_loopback_only_and_leaves_nothing(way, tmp_path):
    spec, scratch = write_spec(tmp_path, nested_frame(1, (30,)), **MODEL), tmp_path / "scratch"
    scratch.mkdir()
    profile = profile_at(tmp_path, kind="local", workers=1, memory="1GB", tls="temporary")
    place = {"threads": [], "workers": ["--workers", 2], "profile": ["--cluster", profile]}[way]
    seen = listeners_during("fit", spec, *place, "--shards", 3, "--scratch", scratch, "--out", tmp_path / "out")
    assert {address.ip for address in seen} == (set() if way == "threads" else {"127.0.0.1"})
    assert not list(scratch.iterdir())
    assert_same_fit(nestmix.fit(spec), nestmix.load(tmp_path / "out"))


def certificates(folder):
    security = distributed.Security.temporary()
    folder.mkdir()
    (folder / "cert.pem").write_text(security.tls_client_cert)
    (folder / "key.pem").write_text(security.tls_client_key)
    return security, {
        "tls_ca_file": f"{folder}/cert.pem",
        "tls_cert": f"{folder}/cert.pem",
        "tls_key": f"{folder}/key.pem",
    }


def test_attaching_over_tls(tmp_path):
    (security, files), (_, strangers) = certificates(tmp_path / "own"), certificates(tmp_path / "other")
    flags = [item for name, path in files.items() for item in (f"--{name.replace('_', '-')}", path)]
    spec = write_spec(tmp_path, nested_frame(1, (30,)), **MODEL)
    with contextlib.closing(Cluster(tmp_path, flags, security)) as cluster:
        cluster.add("only")
        assert cluster.address.startswith("tls://")
        done = command("fit", spec, "--scheduler", cluster.address, *flags, "--out", tmp_path / "out")
        assert done.returncode == 0, done.stderr
        for address, given, message in (
            (cluster.address, {}, "uses TLS"),
            (cluster.address, strangers, "Cannot reach"),
            (cluster.address.replace("tls:", "tcp:"), files, "does not use TLS"),
            (cluster.address, files | {"tls_key": strangers["tls_key"]}, "Cannot use the TLS files"),
        ):
            with pytest.raises(ExecutionError, match=message), open_executor(Place(scheduler=address, wait=1, **given)):
                pass
    assert_same_fit(nestmix.fit(spec), nestmix.load(tmp_path / "out"))


@pytest.mark.parametrize(
    ("name", "kind", "requests"),
    [
        (
            "slurm",
            dask_jobqueue.SLURMCluster,
            ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=16G", "#SBATCH -t 02:00:00"],
        ),
        ("pbs", dask_jobqueue.PBSCluster, ["#PBS -l select=1:ncpus=8:mem=16GB", "#PBS -l walltime=02:00:00"]),
    ],
)
def test_the_shipped_queue_profiles_make_job_scripts_with_tls(name, kind, requests, tmp_path):
    shipped = load_profile(str(DEPLOY / f"{name}.yaml"))
    profile = shipped.model_copy(
        update={"interface": None, "options": shipped.options | {"shared_temp_directory": str(tmp_path)}}
    )
    with kind(**queue_arguments(profile, 16 * 2**30, kind)) as cluster:
        script = cluster.job_script()
    for expected in (*requests, "tls://127.0.0.1:", "--tls-key", "--nthreads 8", "--host 127.0.0.1"):
        assert expected in script


def test_the_other_shipped_profiles():
    assert load_profile(str(DEPLOY / "local.yaml")).kind == "local"
    arguments = kubernetes_arguments(load_profile(str(DEPLOY / "kubernetes.yaml")), 16 * 2**30)
    assert arguments["n_workers"] == 10
    assert arguments["resources"]["limits"] == {"cpu": "4", "memory": "17179869184"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"kind": "slurm", "workers": 1, "memory": "1GB", "interface": "ib0"}, "can run code as you"),
        ({"kind": "slurm", "worker": 1}, "Did you mean 'workers'"),
        ({"kind": "slurm", "workers": 1}, "needs 'memory'"),
        ({"kind": "pbs", "workers": 1, "memory": "1GB", "options": {"wall_time": 1}}, "Did you mean 'walltime'"),
        ({"kind": "local", "workers": 1, "options": {"host": "x"}}, "does not take 'options.host'"),
        ({"kind": "kubernetes", "workers": 1, "memory": "1GB"}, "options.image"),
    ],
)
def test_mistakes_in_a_profile(content, message, tmp_path):
    with pytest.raises(SpecError, match=message), open_executor(Place(cluster=profile_at(tmp_path, **content))):
        pass


def test_a_queue_that_refuses_the_job_is_reported(tmp_path, monkeypatch):
    (sbatch := tmp_path / "sbatch").write_text("#!/bin/sh\necho 'invalid partition specified' >&2\nexit 1\n")
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    place = Place(cluster=profile_at(tmp_path, kind="slurm", workers=1, memory="1GB"))
    with pytest.raises(ExecutionError, match="invalid partition"), open_executor(place):
        pass


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (Place(workers=2, scheduler="x"), "not both --workers and --scheduler"),
        (Place(scheduler="x", scratch="y"), "--local-directory"),
        (Place(tls_cert="x"), "go together"),
        (Place(wait=3), "nothing to wait for"),
        (Place(memory="plenty"), "not a size"),
        (Place(memory="2"), "too little"),
        (Place(client="tcp://x"), "distributed.Client"),
    ],
)
def test_options_that_cannot_be_honoured(place, message):
    with pytest.raises(SpecError, match=message), open_executor(place):
        pass
