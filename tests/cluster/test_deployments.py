import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from distributed import Client

import roadfield
from tests.cluster.sameness import assert_same
from tests.cluster.servers import free_port, started

ROOT = Path(__file__).parents[2]
DEPLOYMENTS = ROOT / "deployments"


def test_plain_hosts_under_tls(site, old_map, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    ours = site.folder / "ours"
    theirs = site.folder / "theirs"
    described = site.folder / "scheduler.json"
    port = free_port()
    for folder in (ours, theirs):
        subprocess.run([DEPLOYMENTS / "certificates.sh", folder], check=True, capture_output=True)

    def update(certificates, scheduler, out):
        options = "--map", old_map, "--probability", site.probability, "--tile", "200", "--scheduler", scheduler
        command = (
            DEPLOYMENTS / "with-tls.sh",
            certificates,
            "roadfield",
            "update",
            site.scene,
            *options,
            "--out",
            site.folder / out,
        )
        return subprocess.run(command, capture_output=True, text=True)

    with (
        started([DEPLOYMENTS / "hosts/scheduler.sh", ours, "127.0.0.1", port, "--scheduler-file", described], port),
        started([DEPLOYMENTS / "hosts/worker.sh", ours, f"tls://127.0.0.1:{port}", "--host", "127.0.0.1"]),
    ):
        refused = update(theirs, f"tls://127.0.0.1:{port}", "refused")
        accepted = update(ours, described, "accepted")
        with pytest.raises(OSError, match=r"reset|closed|Timed out"):
            Client(f"tcp://127.0.0.1:{port}", timeout=1, set_as_default=False)
    assert (refused.returncode, accepted.returncode) == (2, 0), refused.stderr + accepted.stderr
    assert "TLS" in refused.stderr
    assert_same(roadfield.open(site.folder / "accepted"), site.update(old_map, tile=200))


def test_the_image_holds_every_package_and_script():
    lines = [
        shlex.split(line)
        for line in (DEPLOYMENTS / "docker/Dockerfile").read_text().splitlines()
        if line.startswith("COPY")
    ]
    copied = {source for line in lines for source in line[1:-1]}
    assert all((ROOT / source).exists() for source in copied)
    assert copied >= {"energies", "tiler", "cluster", "roadfield", "deployments/hosts", "deployments/with-tls.sh"}


def test_compose_publishes_only_a_notebook_with_a_token_on_loopback():
    services = yaml.safe_load((DEPLOYMENTS / "docker/compose.yaml").read_text())["services"]
    assert [port for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1:8888:8888"]
    assert services["jupyter"]["environment"]["JUPYTER_TOKEN"].startswith("${JUPYTER_TOKEN:?")
    assert [service["command"][0] for service in services.values()] == ["scheduler.sh", "worker.sh", "with-tls.sh"]


def test_kubernetes_keeps_the_scheduler_inside_and_under_tls():
    cluster = yaml.safe_load((DEPLOYMENTS / "kubernetes/cluster.yaml").read_text())
    assert cluster["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    for role in ("scheduler", "worker"):
        (container,) = cluster["spec"][role]["spec"]["containers"]
        assert container["args"][:2] == [f"{role}.sh", container["volumeMounts"][0]["mountPath"]]
    assert f"tls://{cluster['metadata']['name']}-scheduler:8786" in container["args"]


def test_the_pods_and_the_service_meet_the_kubernetes_schemas():
    def validate(kind, spec):
        resource = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "roadfield"}, "spec": spec}
        kubernetes_validate.validate(resource, "1.33", strict=True)

    cluster = yaml.safe_load((DEPLOYMENTS / "kubernetes/cluster.yaml").read_text())["spec"]
    validate("Service", cluster["scheduler"]["service"])
    for role in ("scheduler", "worker"):
        validate("Pod", cluster[role]["spec"])
    with pytest.raises(kubernetes_validate.ValidationError, match="volumez"):
        validate("Pod", cluster["worker"]["spec"] | {"volumez": []})


def test_the_slurm_job_script_starts_single_threaded_workers_under_tls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with runpy.run_path(str(DEPLOYMENTS / "slurm/update.py"))["slurm_cluster"]("short", host="127.0.0.1") as cluster:
        script = cluster.job_script()
    for part in ("#SBATCH -p short", "tls://127.0.0.1", "--tls-key", "--nthreads 1", "--nworkers 16"):
        assert part in script
