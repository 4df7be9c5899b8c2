"""S3, against a moto server on loopback with dummy credentials."""

import functools
import http.server
import os
import socket
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import s3fs

import nestmix
from nestmix.errors import DataError, ResultError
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
            skip_instance_cache=True,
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


@pytest.fixture
def in_bucket(store, monkeypatch):
    """Every s3:// path of this process goes to the store. Gives the calls made, as (method, arguments)."""
    files, _ = store
    calls, call = [], s3fs.S3FileSystem._call_s3

    async def recorded(self, method, *others, **arguments):
        calls.append((method, arguments))
        if refused(method, arguments):
            raise PermissionError("Access Denied")
        return await call(self, method, *others, **arguments)

    def refused(method, arguments):
        """As under a policy that allows a prefix, and nothing for the bucket itself."""
        return "bucket" in method or (method == "copy_object" and "locked" in arguments["Key"])

    monkeypatch.setattr("fsspec.core.url_to_fs", lambda location: (files, location.removeprefix("s3://")))
    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", recorded)
    return calls


def test_little_more_is_fetched_than_the_columns_used(store, in_bucket):
    rng, rows = np.random.default_rng(0), 60_000
    frame = pd.DataFrame(rng.normal(size=(rows, 20)), columns=["x", *(f"v{at}" for at in range(18)), "y"])
    frame.insert(9, "a", rng.integers(500, size=rows))
    store[0].pipe_file("study/wide.parquet", content := frame.to_parquet(row_group_size=20_000, use_dictionary=False))
    # Finding how the groups nest, counting them and dealing them out are three passes.
    spec = {"formula": "y ~ x + (1 | a) + (1 | b)", "derive": {"b": "a % 7"}}
    assert_same_fit(nestmix.fit(spec, frame), nestmix.fit(spec, "s3://study/wide.parquet", shards=2))
    ranges = [own["Range"].removeprefix("bytes=").split("-") for method, own in in_bucket if method == "get_object"]
    assert 2.2 / 21 < sum(int(last) - int(first) + 1 for first, last in ranges) / len(content) < 2.9 / 21


def test_brackets_a_console_folder_and_permissions_for_a_prefix(store, in_bucket):
    files, frame, spec = store[0], nested_frame(3, (30,)), {"formula": MODEL["formula"]}
    files.pipe_file("study/wave[1]/rows[a].parquet", frame.to_parquet())
    files.call_s3("put_object", Bucket="study", Key="made by hand/")
    expected = nestmix.fit(spec, frame)
    for place in ("wave[1]/rows[a].parquet", "wave[1]", "wave[1]/*.parquet", "wave?1?/rows[[]a].parquet"):
        assert_same_fit(expected, nestmix.fit(spec, f"s3://study/{place}"))
    nestmix.fit(spec, frame, out="s3://study/made by hand")
    assert_same_fit(expected, nestmix.load("s3://study/made by hand"))
    assert "create_bucket" not in dict(in_bucket)


def test_a_result_that_could_not_be_published_is_not_begun(store, in_bucket, monkeypatch):
    monkeypatch.setattr("nestmix.run.samples.shard_data", None)
    with pytest.raises(ResultError, match=r"s3://study/locked.*Access Denied"):
        nestmix.fit(MODEL, nested_frame(3, (30,)), out="s3://study/locked")
    assert not store[0].find("study/locked")


def test_an_endpoint_that_is_down(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        files = s3fs.S3FileSystem(
            key="dummy",
            secret=SECRET,
            endpoint_url=f"http://127.0.0.1:{closed.getsockname()[1]}",
            client_kwargs={"region_name": "us-east-1"},
            config_kwargs={"retries": {"max_attempts": 0}},
        )
        monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
        monkeypatch.setattr("fsspec.core.url_to_fs", lambda location: (files, location.removeprefix("s3://")))
        with pytest.raises(ResultError, match=r"Cannot reach s3://study/result.*Could not connect"):
            nestmix.fit(MODEL, nested_frame(), out="s3://study/result")


def test_a_web_server_that_sends_only_whole_files(tmp_path, monkeypatch):
    frame, spec = nested_frame(3, (400,)), {"formula": MODEL["formula"]}
    for name in ("rows", "large"):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        place = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_same_fit(nestmix.fit(spec, frame), nestmix.fit(spec, f"{place}/rows.parquet"))
            monkeypatch.setattr("nestmix.readers.data_file._LARGEST_DOWNLOAD", 1_000)
            with pytest.raises(DataError, match=r"ignores HTTP ranges.*Download it first"):
                nestmix.fit(spec, f"{place}/large.parquet")
        finally:
            server.shutdown()
