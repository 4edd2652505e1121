"""A SLURM of one node on loopback, owned by whoever runs the tests."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.cluster.servers import free_port, started

QUEUE = "short"


def can_start():
    """Its daemons listen on the address of the host's name, which must be loopback."""
    has_programs = all(shutil.which(name) for name in ("munged", "slurmctld", "slurmd", "sbatch"))
    return has_programs and f"127.0.0.1 {socket.gethostname()}" in " ".join(Path("/etc/hosts").read_text().split())


@contextmanager
def one_node():
    """Yields the environment in which sbatch finds it."""
    # Not under pytest's folder, whose path may be too long for a socket.
    with TemporaryDirectory(prefix="slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        key = folder / "munge.key"
        key.write_bytes(os.urandom(128))
        key.chmod(0o600)
        ports = free_port(), free_port()
        (folder / "slurm.conf").write_text(_configuration(folder, *ports))
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        with started(["munged", "--foreground", f"--socket={folder}/munge.socket", *files]):
            deadline = time.monotonic() + 30
            while not (folder / "munge.socket").exists():
                assert time.monotonic() < deadline
                time.sleep(0.05)
            with (
                started(["slurmctld", "-D"], ports[0], env=environment),
                started(["slurmd", "-D", "-N", "node"], ports[1], env=environment),
            ):
                try:
                    yield environment
                finally:
                    subprocess.run(["scancel", "--full", "--signal=KILL", f"--partition={QUEUE}"], env=environment)


def _configuration(folder, controller_port, node_port):
    user = getpass.getuser()
    return f"""
ClusterName=test
SlurmctldHost={socket.gethostname()}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=node NodeHostname={socket.gethostname()} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName={QUEUE} Nodes=node State=UP
"""
