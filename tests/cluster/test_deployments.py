import os
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import requests
import yaml
from distributed import Client

import roadfield
from tests.cluster import slurm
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
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert copied >= {*packages["packages"], "deployments/hosts", "deployments/with-tls.sh"}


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


def test_the_scheduler_pod_answers_the_operator_and_shows_nothing_else(tmp_path):
    scheduler = yaml.safe_load((DEPLOYMENTS / "kubernetes/cluster.yaml").read_text())["spec"]["scheduler"]
    (container,) = scheduler["spec"]["containers"]
    target = {port["name"]: port["targetPort"] for port in scheduler["service"]["ports"]}["http-dashboard"]
    http_port = {port["name"]: port["containerPort"] for port in container["ports"]}[target]
    subprocess.run([DEPLOYMENTS / "certificates.sh", tmp_path / "keys"], check=True, capture_output=True)
    address = f"127.0.0.1:{free_port()}"
    here = {
        "scheduler.sh": DEPLOYMENTS / "hosts/scheduler.sh",
        "/certificates": tmp_path / "keys",
        "0.0.0.0": "127.0.0.1",
        "8786": free_port(),
        f"0.0.0.0:{http_port}": address,
    }
    command = [here.get(argument, argument) for argument in container["args"]]
    assert not any("0.0.0.0" in str(argument) for argument in command)
    environment = os.environ | {each["name"]: each["value"] for each in container["env"]}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with started(command, here["8786"], env=environment), requests.Session() as http:
        http.trust_env = False
        retired = http.post(f"http://{address}/api/v1/retire_workers", json={"n": 1}, timeout=30)
        assert (retired.status_code, retired.json()) == (200, {})
        assert http.get(f"http://{address}/info/main/logs.html", timeout=30).status_code == 404


def test_the_pods_and_the_service_meet_the_kubernetes_schemas():
    def validate(kind, spec):
        resource = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "roadfield"}, "spec": spec}
        kubernetes_validate.validate(resource, "1.33", strict=True)

    cluster = yaml.safe_load((DEPLOYMENTS / "kubernetes/cluster.yaml").read_text())["spec"]
    validate("Service", cluster["scheduler"]["service"])
    for role in ("scheduler", "worker"):
        validate("Pod", cluster[role]["spec"])
    policy = yaml.safe_load((DEPLOYMENTS / "kubernetes/network-policy.yaml").read_text())
    kubernetes_validate.validate(policy, "1.33", strict=True)
    assert policy["spec"]["podSelector"]["matchLabels"] == cluster["scheduler"]["service"]["selector"]
    with pytest.raises(kubernetes_validate.ValidationError, match="volumez"):
        validate("Pod", cluster["worker"]["spec"] | {"volumez": []})


def test_the_slurm_job_script_starts_single_threaded_workers_under_tls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with runpy.run_path(str(DEPLOYMENTS / "slurm/update.py"))["slurm_cluster"]("short", interface="lo") as cluster:
        script = cluster.job_script()
    for part in ("#SBATCH -p short", "tls://127.0.0.1", "--tls-key", "--nthreads 1", "--nworkers 16", "PAUSE=False"):
        assert part in script


@pytest.mark.skipif(not slurm.can_start(), reason="SLURM is not installed, or would not listen on loopback alone")
def test_the_slurm_example_runs_on_slurm(site, old_map):
    (site.folder / "options.toml").write_text(f'probability = "{site.probability}"\ntile = 200\n')
    options = "--queue", slurm.QUEUE, "--jobs", "1", "--cores", "1", "--interface", "lo", "--config", "options.toml"
    command = sys.executable, DEPLOYMENTS / "slurm/update.py", site.scene, old_map, "on-slurm", *options
    with slurm.one_node() as environment:
        done = subprocess.run(command, cwd=site.folder, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert "Start worker" in next(site.folder.glob("slurm-*.out")).read_text()
    assert_same(roadfield.open(site.folder / "on-slurm"), site.update(old_map, tile=200))
