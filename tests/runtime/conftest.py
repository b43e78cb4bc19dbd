import uuid
from contextlib import ExitStack

import pytest
from runtime_builders import Cluster


@pytest.fixture(scope="session")
def _cluster(tmp_path_factory):
    from distributed import Client

    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path_factory.mktemp("cluster"))
        for _ in range(2):
            cluster.add_worker()
        cluster.client = stack.enter_context(
            Client(cluster.address, set_as_default=False, timeout=90)
        )
        yield cluster


@pytest.fixture
def cluster(_cluster):
    """A scheduler with two workers. Its `client` is not Dask's default."""
    _cluster.client.wait_for_workers(2, timeout=90)
    return _cluster


@pytest.fixture(scope="session")
def s3_options():
    """The storage options of an S3 server on loopback."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield {
        "key": "dummy-key-id",
        "secret": "dummy-secret",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
    }
    server.stop()


@pytest.fixture
def s3(s3_options):
    import s3fs

    return s3fs.S3FileSystem(**s3_options, use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return f"s3://{name}"
