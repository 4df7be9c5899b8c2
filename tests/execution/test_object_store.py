"""S3, against a moto server on loopback with dummy credentials."""

import os
import socket
import subprocess
import sys

import pytest
import s3fs

import nestmix
from servers import until
from support import assert_same_fit, command, nested_frame, write_spec

SECRET = "dummy/secret-4f1c"
MODEL = {"formula": "y ~ x + (1 | a)", "replicates": {"method": "bootstrap", "count": 4, "seed": 1}}


@pytest.fixture(scope="module")
def store():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    line = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(address[1])]
    server = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def listening():
        with socket.socket() as attempt:
            return attempt.connect_ex(address) == 0

    endpoint = f"http://127.0.0.1:{address[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))} | {
        "FSSPEC_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    try:
        until(listening)
        files = s3fs.S3FileSystem(
            key="dummy",
            secret=SECRET,
            endpoint_url=endpoint,
            client_kwargs={"region_name": "us-east-1"},
            use_listings_cache=False,
        )
        files.call_s3("create_bucket", Bucket="study")
        yield files, environment
    finally:
        server.kill()
        server.wait()


def test_data_shards_and_results_in_a_bucket(store, tmp_path):
    files, environment = store
    frame = nested_frame(3, (30,))
    for part in range(2):
        files.pipe_file(f"study/raw/part-{part}.parquet", frame.iloc[part::2].to_parquet(index=False))
    spec = write_spec(tmp_path, data="s3://study/raw", **MODEL)
    said = ""
    for status, *arguments in (
        (0, "shard", spec, "--out", "s3://study/shards", "--shards", 3),
        (0, "fit", spec, "--data", "s3://study/shards", "--out", "s3://study/result", "--workers", 1, "--shards", 3),
        (0, "show", "s3://study/result"),
        (2, "fit", spec, "--data", f"s3://dummy:{SECRET}@study/absent.parquet"),
    ):
        done = command(*arguments, env=environment, cwd=tmp_path)
        assert done.returncode == status, done.stderr
        said += done.stdout + done.stderr
    files.get("study/result", str(tmp_path / "copy"), recursive=True)
    assert_same_fit(nestmix.fit(MODEL, frame), copy := nestmix.load(tmp_path / "copy"))
    assert copy.effects("a").num_rows == 30
    assert not files.exists("study/result/_work")
    assert SECRET not in said + (tmp_path / "copy/manifest.json").read_text()
