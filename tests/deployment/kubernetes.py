"""A real API server with no nodes, and a stand-in for a node that starts a pod's container as a local process."""

import base64
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

from tests.deployment.processes import HOST, free_port, tool, until
from tests.projects import ROOT

CHART = ROOT / "helm"


def call(*arguments, text=None):
    return subprocess.run([tool(arguments[0]), *map(str, arguments[1:])], input=text, capture_output=True, text=True)


def render(values):
    done = call("helm", "template", "book", CHART, "--values=-", text=json.dumps(values))
    assert done.returncode == 0, done.stderr
    return list(filter(None, yaml.safe_load_all(done.stdout)))


def pod_templates(objects):
    """By kind and role."""
    specs = ((each["kind"], each.get("spec", {})) for each in objects)
    templates = ((kind, spec.get("jobTemplate", {}).get("spec", spec).get("template")) for kind, spec in specs)
    return {(kind, template["spec"]["containers"][0]["name"]): template for kind, template in templates if template}


class ApiServer:
    def __init__(self, processes):
        folder, port = processes.folder, free_port()
        client, peer = (f"http://{HOST}:{free_port()}" for _ in range(2))
        processes.start(
            *(tool("etcd"), "--data-dir=etcd", f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
            *(
                f"--listen-peer-urls={peer}",
                f"--initial-advertise-peer-urls={peer}",
                f"--initial-cluster=default={peer}",
            ),
        )
        call("openssl", "genrsa", "-out", folder / "accounts.key", 2048).check_returncode()
        (folder / "tokens.csv").write_text("dummy-token,tests,1,system:masters\n")
        processes.start(
            *(tool("kube-apiserver"), f"--etcd-servers={client}", f"--secure-port={port}", "--cert-dir=certificates"),
            *(f"--bind-address={HOST}", f"--advertise-address={HOST}", "--endpoint-reconciler-type=none"),
            *("--token-auth-file=tokens.csv", "--authorization-mode=RBAC", "--service-cluster-ip-range=10.96.0.0/24"),
            *("--service-account-key-file=accounts.key", "--service-account-signing-key-file=accounts.key"),
            f"--service-account-issuer=https://{HOST}",
        )
        self.config = folder / "config"
        cluster = {
            "server": f"https://{HOST}:{port}",
            "certificate-authority": str(folder / "certificates/apiserver.crt"),
        }
        config = {
            "clusters": [{"name": "tests", "cluster": cluster}],
            "users": [{"name": "tests", "user": {"token": "dummy-token"}}],
            "contexts": [{"name": "tests", "context": {"cluster": "tests", "user": "tests"}}],
        }
        self.config.write_text(json.dumps({"apiVersion": "v1", "kind": "Config", "current-context": "tests"} | config))
        self.config.chmod(0o600)
        until(lambda: self.call("kubectl", "default", "get", "--raw=/readyz").stdout == "ok", "the API server")

    def call(self, program, namespace, *arguments, given=None):
        return call(
            program, f"--kubeconfig={self.config}", f"--namespace={namespace}", *arguments, text=json.dumps(given)
        )

    def must(self, *arguments, given=None):
        done = self.call(*arguments, given=given)
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        return done.stdout

    def restricted_namespace(self, name):
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}}
        self.must("kubectl", name, "create", "--filename=-", given=namespace)
        self.must("kubectl", name, "create", "serviceaccount", "default")
        return name

    def install(self, namespace, values):
        """Gives the objects as the server holds them."""
        self.must("helm", namespace, "upgrade", "--install", "book", CHART, "--values=-", given=values)
        kinds = "deployments,services,jobs,cronjobs,configmaps,secrets,persistentvolumeclaims,networkpolicies"
        return json.loads(self.must("kubectl", namespace, "get", kinds, "--output=json"))["items"]


class Node:
    """Starts a container's own command and environment, as its user, with its volumes and a read-only root.

    This machine's Python stands in for the image. Services resolve to 127.0.0.1, which is every pod's address.
    """

    def __init__(self, processes, objects):
        self.processes, self.folder = processes, processes.folder
        self.objects = {(each["kind"], each["metadata"]["name"]): each for each in objects}
        names = " ".join(name for kind, name in self.objects if kind == "Service")
        (self.folder / "hosts").write_text(f"{HOST} localhost {names}\n")

    def data(self, kind, name):
        held = self.objects[kind, name]["data"]
        return {key: base64.b64decode(text).decode() if kind == "Secret" else text for key, text in held.items()}

    def _volume(self, volume):
        if claim := volume.get("persistentVolumeClaim"):
            folder = self.folder / self.objects["PersistentVolumeClaim", claim["claimName"]]["metadata"]["name"]
        else:
            folder = self.folder / f"pod-{len(self.processes.started)}" / volume["name"]
        folder.mkdir(parents=True, exist_ok=True)
        for kind, key, name in (("Secret", "secret", "secretName"), ("ConfigMap", "configMap", "name")):
            for file, text in self.data(kind, volume[key][name]).items() if key in volume else ():
                (folder / file).write_text(text)
        return folder

    def _environment(self, container):
        found = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
        for entry in container["env"]:
            source = entry.get("valueFrom", {})
            if reference := source.get("secretKeyRef"):
                secret = self.data("Secret", reference["name"])
                if reference["key"] in secret or not reference["optional"]:
                    found[entry["name"]] = secret[reference["key"]]
            else:
                found[entry["name"]] = (
                    {"status.podIP": HOST}[source["fieldRef"]["fieldPath"]] if source else entry["value"]
                )
        return found

    def start(self, template):
        pod, container = template["spec"], template["spec"]["containers"][0]
        volumes, environment = {v["name"]: self._volume(v) for v in pod["volumes"]}, self._environment(container)
        mounts = {mount["mountPath"]: mount for mount in container["volumeMounts"]}
        user = pod["securityContext"]
        sandbox = [
            tool("bwrap"),
            "--unshare-user",
            "--uid",
            user["runAsUser"],
            "--gid",
            user["runAsGroup"],
            "--clearenv",
        ]
        own = {"dev", *(path.split("/")[1] for path in mounts)}
        for entry in Path("/").iterdir():
            sandbox += ["--ro-bind-try", entry, entry] * (entry.name not in own)
        sandbox += ["--dev", "/dev", "--ro-bind", self.folder / "hosts", "/etc/hosts"]
        for path, mount in mounts.items():
            sandbox += ["--ro-bind" if mount.get("readOnly") else "--bind", volumes[mount["name"]], path]
        sandbox += ["--remount-ro", "/", "--chdir", container["workingDir"]]
        sandbox += [part for pair in environment.items() for part in ("--setenv", *pair)]
        command = [
            re.sub(r"\$\$|\$\((\w+)\)", lambda found: environment.get(found[1], found[0]) if found[1] else "$", part)
            for part in container["command"] + container["args"]
        ]
        return self.processes.start(*sandbox, *command)
