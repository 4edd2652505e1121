"""Update a map on SLURM: python update.py SCENE MAP OUT --queue NAME --jobs 4."""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import roadfield


def slurm_cluster(queue: str, cores: int = 16, walltime: str = "04:00:00", host: str | None = None) -> SLURMCluster:
    return SLURMCluster(
        queue=queue,
        cores=cores,
        processes=cores,
        memory=f"{3 * cores}GB",
        walltime=walltime,
        # Certificates made for this cluster alone, which the workers read from the shared disk.
        security=True,
        protocol="tls://",
        shared_temp_directory=".",
        scheduler_options={"host": host, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        # Dask's own allocator setting makes training spend its time on page faults.
        job_script_prologue=["export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scene", "map", "out"):
        parser.add_argument(name)
    parser.add_argument("--queue", required=True)
    parser.add_argument("--jobs", type=int, default=4)
    arguments = parser.parse_args()
    with slurm_cluster(arguments.queue) as cluster, Client(cluster) as client:
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)
        print(roadfield.update(arguments.scene, arguments.map, arguments.out))


if __name__ == "__main__":
    main()
