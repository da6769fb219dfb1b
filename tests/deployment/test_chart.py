import datetime
import json
import re
import shutil
import socket
import ssl
import urllib.request

import numpy as np
import pytest
import xarray as xr
from dask.utils import parse_bytes

from docs.tools.examples import MANUAL, blocks_of, commands_in
from tests.deployment.kubernetes import CHART, ApiServer, Node, call, pod_templates, render
from tests.deployment.processes import HOST, KEY, SECRET, Processes, free_port, until
from tests.projects import ROOT

BOTH = {"job": {"enabled": True}, "nightly": {"enabled": True}, "run": {"file": "seed = 1\n"}}
ON_S3 = BOTH | {
    "run": {"existingConfigMap": "mine", "out": "s3://books/{date}.zarr", "threshold": "2%"},
    "volume": {"enabled": False},
    "s3": {"existingSecret": "keys", "endpoint": "http://storage:9000", "region": "eu-west-1"},
    "networkPolicy": {"dashboardFrom": [{"podSelector": {"matchLabels": {"team": "actuaries"}}}]},
    "image": {"pullSecrets": ["registry"]},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
}
ELSEWHERE = BOTH | {"scheduler": {"address": "tls://theirs:9786"}, "tls": {"existingSecret": "their-tls"}}
ON_GPUS = BOTH | {"worker": {"gpu": True, "runtimeClassName": "nvidia"}}
ROLE = {"eks.amazonaws.com/role-arn": "arn:aws:iam::111122223333:role/lifecube"}
ON_EKS = BOTH | {
    "job": {"enabled": True, "nameByContent": True},
    "run": {"file": "seed = 1", "out": "s3://books/{date}.zarr", "performanceReport": "/share/{date}.html"},
    "tls": {"existingSecret": "their-tls"},
    "s3": {"role": "irsa", "region": "eu-west-1"},
    "serviceAccount": {"create": True, "annotations": ROLE},
    "volume": {"existingClaim": "theirs", "takeOwnership": False, "groups": [2000000]},
    "extraLabels": {"team": "actuaries"},
    "extraEnv": [{"name": "AWS_EC2_METADATA_DISABLED", "value": "True"}, {"name": "MINE", "value": "1"}],
    "extraVolumes": [{"name": "share", "persistentVolumeClaim": {"claimName": "share"}}],
    "extraVolumeMounts": [{"name": "share", "mountPath": "/share"}],
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("kubernetes")) as started:
        yield ApiServer(started)


@pytest.mark.parametrize("values", [{}, BOTH, ON_S3, ELSEWHERE, ON_EKS, ON_GPUS])
def test_the_chart_passes_lint(values):
    done = call("helm", "lint", "--strict", CHART, "--values=-", text=json.dumps(values))
    assert done.returncode == 0, done.stdout


def test_the_defaults_are_safe():
    objects = render(BOTH | {"worker": {"cpus": 3, "memory": "6Gi"}})
    pods, kinds = pod_templates(objects), {each["kind"]: each.get("spec") for each in objects}
    assert len(pods) == 4
    for (kind, _), template in pods.items():
        container = template["spec"]["containers"][0]
        assert template["spec"]["automountServiceAccountToken"] is False
        assert container["securityContext"]["readOnlyRootFilesystem"] is True
        assert {"name": "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "value": "True"} in container["env"]
        assert ("livenessProbe" in container) == (kind == "Deployment")
        assert template["metadata"]["labels"].items() >= kinds["NetworkPolicy"]["podSelector"]["matchLabels"].items()
    worker = pods["Deployment", "worker"]["spec"]["containers"][0]
    options = dict(argument.partition("=")[::2] for argument in worker["args"])
    assert worker["resources"]["limits"] == {"cpu": options["--nthreads"], "memory": "6Gi"}
    assert parse_bytes(options["--memory-limit"]) == 6 << 30
    assert kinds["CronJob"]["concurrencyPolicy"] == "Forbid"
    assert {each["spec"]["type"] for each in objects if each["kind"] == "Service"} == {"ClusterIP"}
    assert len({template["metadata"]["annotations"]["checksum/tls"] for template in pods.values()}) == 1


def test_each_worker_may_ask_for_a_gpu():
    pods = pod_templates(render(ON_GPUS))
    containers = {key: template["spec"]["containers"][0] for key, template in pods.items()}
    asking = {key: each["resources"]["limits"].get("nvidia.com/gpu") for key, each in containers.items()}
    assert {key: gpus for key, gpus in asking.items() if gpus} == {("Deployment", "worker"): "1"}
    assert pods["Deployment", "worker"]["spec"]["runtimeClassName"] == "nvidia"
    assert "--gpu" in containers["Job", "run"]["args"]
    assert "--gpu" not in str(render(BOTH))


def test_a_scheduler_that_exists_replaces_the_cluster():
    objects = render(ELSEWHERE)
    assert {each["kind"] for each in objects} == {
        "ConfigMap",
        "Job",
        "CronJob",
        "NetworkPolicy",
        "PersistentVolumeClaim",
    }
    assert "--scheduler=tls://theirs:9786" in pod_templates(objects)["Job", "run"]["spec"]["containers"][0]["args"]
    policy = next(each["spec"] for each in objects if each["kind"] == "NetworkPolicy")
    assert {"ports": [{"protocol": "TCP", "port": 9786}]} in policy["egress"]


def egress(values):
    return next(each["spec"]["egress"] for each in render(values) if each["kind"] == "NetworkPolicy")


def open_ports(values):
    return {port["port"] for rule in egress(values) if "to" not in rule for port in rule["ports"]}


def test_a_role_reaches_workers_and_runs_with_a_way_to_its_credentials():
    objects = render(ON_EKS)
    account = next(each["metadata"] for each in objects if each["kind"] == "ServiceAccount")
    assert account["annotations"] == ROLE
    for (_, role), template in pod_templates(objects).items():
        names = {entry["name"] for entry in template["spec"]["containers"][0]["env"]}
        assert "AWS_ACCESS_KEY_ID" not in names
        assert ("AWS_DEFAULT_REGION" in names) == (role != "scheduler")
        assert template["spec"].get("serviceAccountName") == (None if role == "scheduler" else account["name"])
    assert open_ports(ON_EKS | {"s3": {"role": "irsa", "endpoint": "http://storage:9000"}}) == {53, 5353, 443, 9000}
    by_agent = ON_EKS | {"s3": {"role": "pod-identity"}, "serviceAccount": {"name": "theirs"}}
    assert "ServiceAccount" not in {each["kind"] for each in render(by_agent)}
    to_agent = next(rule for rule in egress(by_agent) if "ipBlock" in rule.get("to", [{}])[0])
    assert to_agent["ports"] == [{"protocol": "TCP", "port": 80}]


def test_extra_labels_environment_and_volumes_arrive():
    objects = render(ON_EKS)
    assert {each["metadata"]["labels"]["team"] for each in objects} == {"actuaries"}
    assert not [each for each in objects if "team" in json.dumps(each.get("spec", {}).get("selector"))]
    for (_, role), template in pod_templates(objects).items():
        container = template["spec"]["containers"][0]
        assert template["metadata"]["labels"]["team"] == "actuaries"
        theirs = [entry for entry in container["env"] if entry["name"] in ("MINE", "AWS_EC2_METADATA_DISABLED")]
        assert theirs == ON_EKS["extraEnv"]
        assert (ON_EKS["extraVolumeMounts"][0] in container["volumeMounts"]) == (role != "scheduler")
        assert (ON_EKS["extraVolumes"][0] in template["spec"]["volumes"]) == (role != "scheduler")


def test_the_network_policy_opens_target_ports():
    behind_services = ELSEWHERE | {"s3": {"existingSecret": "keys", "endpoint": "http://storage"}}
    assert open_ports(behind_services) == {53, 5353, 80, 9786}
    ports = {"s3Port": 9000, "schedulerPort": 8786, "dnsPorts": [1053]}
    assert open_ports(behind_services | {"networkPolicy": ports}) == {1053, 9000, 8786}


def test_a_shared_volume_can_keep_its_owners_and_the_key_stays_readable():
    pod = pod_templates(render(ON_EKS))["Deployment", "worker"]["spec"]
    assert "fsGroup" not in pod["securityContext"]
    assert pod["securityContext"]["supplementalGroups"] == [2000000]
    assert next(volume["secret"]["defaultMode"] for volume in pod["volumes"] if "secret" in volume) == 0o444


def test_a_job_that_is_only_rendered_has_a_new_name_just_when_it_changes():
    """As under Argo CD, where the revision is always 1."""

    def name(**changes):
        return next(each["metadata"]["name"] for each in render(ON_EKS | changes) if each["kind"] == "Job")

    assert name() == name(worker={"replicas": 9})
    assert len({name(), name(image={"tag": "2"}), name(run=ON_EKS["run"] | {"file": "seed = 2"})}) == 3


def test_an_upgrade_that_reuses_the_first_releases_values_renders_the_same():
    """Null takes a default away."""
    lacking = dict.fromkeys(["serviceAccount", "extraLabels", "extraEnv", "extraVolumes", "extraVolumeMounts"]) | {
        "job": {"enabled": True, "nameByContent": None},
        "volume": dict.fromkeys(["takeOwnership", "groups"]),
        "s3": {"role": None},
        "networkPolicy": dict.fromkeys(["s3Port", "schedulerPort", "dnsPorts"]),
    }
    given = BOTH | {"tls": {"existingSecret": "their-tls"}}
    assert render(given | lacking) == render(given)


def test_a_users_text_stays_text():
    text = '  # {{ .Values }} "é"\n\tseed = 1\r\n---\nkind: Pod'
    objects = render(BOTH | {"run": {"file": text, "out": "/data/$(AWS_SECRET_ACCESS_KEY): #{date}"}})
    assert next(each["data"] for each in objects if each["kind"] == "ConfigMap") == {"run.toml": text}
    arguments = pod_templates(objects)["Job", "run"]["spec"]["containers"][0]["args"]
    assert "--out=/data/$$(AWS_SECRET_ACCESS_KEY): #{date}" in arguments


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"worker": {"replica": 3}}, "replica"),
        ({"worker": {"memory": "4GB"}}, "memory"),
        ({"user": 0}, "user"),
        ({"job": {"enabled": True}}, "needs one run file"),
        ({"run": {"file": "seed = 1"}}, "Nothing would run"),
        (BOTH | {"volume": {"enabled": False}}, "would be lost with its pod"),
        (BOTH | {"run": {"file": "x", "out": "/data/r.zarr"}}, "The second night"),
        (BOTH | {"run": {"file": "x", "out": "s3://b/{date}"}}, "Set s3.existingSecret"),
        ({"scheduler": {"address": "tcp://theirs:8786"}}, "disagree"),
        ({"scheduler": {"address": "tls://theirs:8786"}}, "Set tls.existingSecret"),
        ({"s3": {"role": "pod-identity"}}, "comes with a service account"),
        ({"s3": {"role": "irsa"}, "serviceAccount": {"create": True}}, "IRSA needs the role"),
        (ON_EKS | {"s3": {"role": "irsa", "existingSecret": "keys"}}, "would win"),
        ({"serviceAccount": {"name": "theirs", "annotations": ROLE}}, "Set serviceAccount.create"),
        ({"extraLabels": {"app.kubernetes.io/name": "mine"}}, "sets the label"),
        (ON_EKS | {"tls": {}}, "new certificates"),
        ({"networkPolicy": {"s3Port": 9000}}, "applies to S3"),
    ],
)
def test_values_that_cannot_work_are_refused(values, message):
    done = call("helm", "template", CHART, "--values=-", text=json.dumps(values))
    assert (done.returncode, message in done.stderr) == (1, True), done.stderr


@pytest.mark.parametrize(
    ("name", "values"), [("volume", BOTH), ("s3", ON_S3), ("elsewhere", ELSEWHERE), ("eks", ON_EKS)]
)
def test_the_api_server_accepts_every_pod_as_restricted(server, name, values):
    """Only pods are held to the level, and no controller runs here. So the test makes them from their templates."""
    namespace = server.restricted_namespace(name)
    templates = pod_templates(server.install(namespace, values)).values()
    assert len(templates) == (2 if name == "elsewhere" else 4)
    for k, template in enumerate(templates):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": f"pod-{k}"}, "spec": template["spec"]}
        server.must("kubectl", namespace, "create", "--filename=-", given=pod)
    pod["metadata"]["name"], pod["spec"]["securityContext"] = "as-root", {}
    assert "violates PodSecurity" in server.call("kubectl", namespace, "create", "--filename=-", given=pod).stderr


def test_an_upgrade_keeps_the_certificates_and_makes_a_new_job(server):
    namespace = server.restricted_namespace("upgraded")
    before, after = ({o["metadata"]["name"]: o for o in server.install(namespace, BOTH)} for _ in range(2))
    assert before["book-lifecube-tls"]["data"] == after["book-lifecube-tls"]["data"]
    assert after["book-lifecube-worker"]["metadata"]["generation"] == 1
    assert "book-lifecube-run-2" in after.keys() - before.keys()


def answers_its_probes(template):
    container = template["spec"]["containers"][0]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    probes = [container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return all(opener.open(f"http://{HOST}:{ports[p['port']]}{p['path']}", timeout=20).status == 200 for p in probes)


def greets(port, certificate=None):
    """Whether the scheduler starts Dask's own handshake with this client."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certificate:
        context.load_cert_chain(certificate / "tls.crt", certificate / "tls.key")
    try:
        with socket.create_connection((HOST, port), 20) as plain, context.wrap_socket(plain) as secured:
            return bool(secured.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


def test_the_rendered_commands_value_a_book_over_mutual_tls(server, s3, processes, project):
    """The book is on S3, and the results on the volume, where last night's is already."""
    namespace = server.restricted_namespace("nightly")
    keys = f"--from-literal=AWS_ACCESS_KEY_ID={KEY}", f"--from-literal=AWS_SECRET_ACCESS_KEY={SECRET}"
    server.must("kubectl", namespace, "create", "secret", "generic", "keys", *keys)
    old = project.run("policy,contract,age,term,maturity_benefit\nA,term,40,10,1000\n", mortality={"model": "none"})
    s3.files.pipe_file("books/tonight.csv", b"policy,contract,age,term,maturity_benefit\nA,term,40,9,1000\n")
    values = BOTH | {
        "run": {
            "file": project.set(portfolio={"file": "s3://books/tonight.csv"}).read_text(),
            "threshold": "5%",
            "performanceReport": "/data/results/{date}.html",
            "waitSeconds": 60,
        },
        "s3": {"existingSecret": "keys", "endpoint": s3.endpoint},
        "scheduler": {"port": free_port(), "dashboardPort": free_port()},
        "worker": {"replicas": 1, "healthPort": free_port()},
        "listenAddress": HOST,
    }
    objects = server.install(namespace, values)
    node, pods = Node(processes, objects), pod_templates(objects)
    results = processes.folder / "book-lifecube-data/results"
    shutil.copytree(project.out, results / f"{datetime.date.today() - datetime.timedelta(3)}.zarr")

    scheduler, worker, job = (
        node.start(pods[k]) for k in (("Deployment", "scheduler"), ("Deployment", "worker"), ("CronJob", "run"))
    )
    events = {entry["event"]: entry for entry in map(json.loads, job.succeeds().stdout.splitlines())}
    tonight = events["result"]["out"].removeprefix("/data/results/")
    np.testing.assert_allclose(xr.open_zarr(results / tonight)["value"], 1000 * np.exp(-0.27), rtol=1e-12)
    assert events["moves"]["moves"][0]["change"] == pytest.approx(1000 * np.exp(-0.27) - old["value"].item())
    assert "write_policies" in (results / tonight).with_suffix(".html").read_text()
    assert list(processes.folder.glob("pod-1/scratch/numba/*/*.nbc"))
    retried = {
        entry["event"]: entry
        for entry in map(json.loads, node.start(pods["Job", "run"]).succeeds().stdout.splitlines())
    }
    assert "found" in retried
    assert retried["moves"]["moves"] == events["moves"]["moves"]

    for role in ("scheduler", "worker"):
        until(lambda role=role: answers_its_probes(pods["Deployment", role]), f"the {role}'s probes")
    assert re.search(r"Registered to: +tls://book-lifecube-scheduler", worker.stderr)
    assert f"tls://{HOST}" in scheduler.stderr
    stranger = next(each["data"] for each in render({}) if each["kind"] == "Secret")
    for name, text in (
        Node(processes, [{"kind": "Secret", "metadata": {"name": "x"}, "data": stranger}]).data("Secret", "x").items()
    ):
        (processes.folder / name).write_text(text)
    certificates = processes.folder / "pod-0/tls", processes.folder, None
    assert [greets(values["scheduler"]["port"], each) for each in certificates] == [True, False, False]


def test_the_image_holds_what_the_chart_expects():
    recipe, kept = (ROOT / "Dockerfile").read_text(), (ROOT / ".dockerignore").read_text().split()
    pod = pod_templates(render({}))["Deployment", "worker"]["spec"]
    assert f"USER {pod['securityContext']['runAsUser']}" in recipe
    assert all((ROOT / name[1:]).exists() for name in kept if name.startswith("!"))
    from importlib.metadata import version

    assert pod["containers"][0]["image"] == f"lifecube:{version('lifecube')}"


def test_the_manuals_command_and_values_render(tmp_path, monkeypatch):
    blocks = blocks_of(MANUAL / "reference/clusters.md")
    ((_, *arguments),) = (command for block in blocks for command in commands_in(block, "helm"))
    (values,) = (block.text for block in blocks if block.language == "yaml")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "helm").symlink_to(CHART)
    (tmp_path / "run.toml").write_text("seed = 1\n")
    done = call("helm", "template", *arguments, "--values=-", text=values)
    assert done.returncode == 0, done.stderr
    assert all(name in done.stdout for name in ("book-lifecube-nightly", "book-lifecube-dashboard", "role/lifecube"))
