"""Kubernetes manifests, and the kustomization that makes a Secret of each container's folder.

No secret is copied into a manifest. Kustomize names each Secret by a hash of its files, so applying
the bundle again restarts only the pods whose files have changed. More containers can be appended to
both files.
"""

from typing import Any

from .containers import IMAGE_USER, PLANT_GRACE, SETTINGS, Container, to_yaml
from .layout import BROKER, Site

MANIFESTS = "kubernetes.yaml"
KUSTOMIZATION = "kustomization.yaml"

MOST_SECRET = 2**20  # bytes in one Secret
# Without --server-side, kubectl copies a Secret in base64 to an annotation of at most 256 KiB.
MOST_CLIENT_SIDE = 190 * 2**10  # bytes

_ROLE = "app.kubernetes.io/component"
_NAME = "app.kubernetes.io/instance"
# Resources are requested but not limited, because a throttled process misses its ticks.
_REQUESTS = {
    "broker": {"cpu": "100m", "memory": "32Mi"},
    "plant": {"cpu": "500m", "memory": "512Mi"},
    "agent": {"cpu": "100m", "memory": "192Mi"},
}


def _document(api: str, kind: str, name: str, spec: dict[str, Any]) -> str:
    return "---\n" + to_yaml(
        {"apiVersion": api, "kind": kind, "metadata": {"name": name}, "spec": spec}
    )


def kustomization(site: Site) -> str:
    """Return the start of the kustomization, up to the key under which the Secrets follow."""
    keys = {
        "apiVersion": "kustomize.config.k8s.io/v1beta1",
        "kind": "Kustomization",
        "namespace": site.project,
        "resources": [MANIFESTS],
    }
    return f"# kubectl apply --server-side -k .\n{to_yaml(keys)}secretGenerator:\n"


def secret(container: Container) -> str:
    """Return the kustomization's entry that makes a Secret of a container's files."""
    files = [f"{container.folder}/{name}" for name in container.files]
    return to_yaml([{"name": container.name, "files": files}])


def oversized(name: str, size: int) -> list[str]:
    """Return a warning if the folder `name`, of `size` bytes, is too large for a Secret."""
    if size <= MOST_CLIENT_SIDE:
        return []
    limit = "`kubectl apply` takes it only with --server-side"
    if size > MOST_SECRET:
        limit = "Kubernetes allows 1024 KiB, so mount that folder from a volume instead"
    return [f"the Secret made of {name}/ holds {size / 2**10:.0f} KiB; {limit}"]


def shared_objects(site: Site) -> str:
    """Return the namespace, the broker's Service, the network policies and the runs' storage.

    The policies let connections in only to the broker. Connections from outside the namespace are
    allowed only if the site is exposed.
    """
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    metadata = {"name": site.project, "labels": labels}
    broker, port = {_ROLE: "broker"}, {"port": site.port}
    service = {
        "type": "LoadBalancer" if site.exposed else "ClusterIP",
        "selector": broker,
        "ports": [{"name": "mqtts", **port}],
    }
    deny_all = {"podSelector": {}, "policyTypes": ["Ingress"]}
    callers: dict[str, Any] = {} if site.exposed else {"from": [{"podSelector": {}}]}
    broker_rule = {"ports": [port], **callers}
    allow_broker = {**deny_all, "podSelector": {"matchLabels": broker}, "ingress": [broker_rule]}
    storage = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "10Gi"}}}
    return (
        f"# Apply these through {KUSTOMIZATION}, which adds the namespace's name and the Secrets.\n"
        + to_yaml({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
        + _document("v1", "Service", BROKER, service)
        + _document("networking.k8s.io/v1", "NetworkPolicy", "closed", deny_all)
        + _document("networking.k8s.io/v1", "NetworkPolicy", BROKER, allow_broker)
        + _document("v1", "PersistentVolumeClaim", "runs", storage)
    )


def deployment(site: Site, container: Container) -> str:
    """Return the manifest of a Deployment that runs exactly one pod with the container."""
    labels = {_ROLE: container.role, _NAME: container.name}
    spec = {
        "replicas": 1,
        "strategy": {"type": "Recreate"},  # a second agent or plant would be refused
        "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": _pod(site, container)},
    }
    return _document("apps/v1", "Deployment", container.name, spec)


def _pod(site: Site, container: Container) -> dict[str, Any]:
    """Return the specification of a container's pod, which has no privileges."""
    volumes: list[dict[str, Any]] = [
        {"name": "settings", "secret": {"secretName": container.name, "defaultMode": 0o440}},
        {"name": "tmp", "emptyDir": {}},
    ]
    mounts = [
        {"name": "settings", "mountPath": SETTINGS, "readOnly": True},
        {"name": "tmp", "mountPath": "/tmp"},
    ]
    if container.output:
        claim = {"persistentVolumeClaim": {"claimName": "runs"}}
        volumes.append(
            {"name": "output", **(claim if container.role == "plant" else {"emptyDir": {}})}
        )
        mounts.append({"name": "output", "mountPath": container.output.path})
    process: dict[str, Any] = {
        "name": container.role,
        "image": site.image_for(container.part),
        "command": container.command,
        "workingDir": container.workdir,
        "resources": {"requests": _REQUESTS[container.role]},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": mounts,
    }
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            **dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), IMAGE_USER),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [process],
        "volumes": volumes,
    }
    if container.role == "broker":  # a Secret's files are links, which Mosquitto 2.1 would refuse
        process["env"] = [{"name": "MOSQUITTO_UNSAFE_ALLOW_SYMLINKS", "value": "1"}]
    elif container.role == "plant":
        pod["terminationGracePeriodSeconds"] = PLANT_GRACE
    elif container.role == "agent":
        spread = {
            "maxSkew": 1,
            "topologyKey": "kubernetes.io/hostname",
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": {_ROLE: "agent"}},
        }
        pod["topologySpreadConstraints"] = [spread]
    return pod
