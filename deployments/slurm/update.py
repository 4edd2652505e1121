"""Update a map on SLURM: python update.py SCENE MAP OUT --queue NAME --jobs 4."""

import argparse
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import roadfield

# The same as in ../hosts/worker.sh.
WORKER_ENVIRONMENT = [
    # With Dask's own allocator setting and small pages, workers spend much of their time on page faults.
    "export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432",
    "export GLIBC_TUNABLES=glibc.malloc.hugetlb=1",
    # A worker holds no results that it could spill, so a pause would never end.
    "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
]


def slurm_cluster(
    queue: str, cores: int = 16, walltime: str = "04:00:00", host: str | None = None, interface: str | None = None
) -> SLURMCluster:
    """Return a cluster whose jobs each start `cores` single-threaded workers of 3 GB.

    The scheduler and the workers talk over the network `interface`, such as ib0. `host` sets the scheduler's address.
    """
    scheduler_options = {"dashboard_address": "127.0.0.1:0"}
    # Even as None, a host would make the scheduler ignore the interface.
    if host:
        scheduler_options["host"] = host
    return SLURMCluster(
        queue=queue,
        cores=cores,
        processes=cores,
        memory=f"{3 * cores}GB",
        walltime=walltime,
        interface=interface,
        # Certificates made for this cluster alone, which the workers read from the shared disk.
        security=True,
        protocol="tls://",
        shared_temp_directory=".",
        scheduler_options=scheduler_options,
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        job_script_prologue=WORKER_ENVIRONMENT,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scene", "map", "out"):
        parser.add_argument(name)
    parser.add_argument("--queue", required=True, help="the SLURM partition")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=16, help="workers in each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--interface", help="the network that reaches the compute nodes, such as ib0")
    parser.add_argument("--config", help="a TOML file of Roadfield's options")
    given = parser.parse_args()
    with (
        slurm_cluster(given.queue, given.cores, given.walltime, interface=given.interface) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=given.jobs)
        # For as long as the queue takes.
        client.wait_for_workers(1)
        try:
            print(roadfield.update(given.scene, given.map, given.out, config=given.config))
        except (roadfield.InputError, OSError) as error:
            sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
