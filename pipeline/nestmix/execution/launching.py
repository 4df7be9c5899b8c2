"""Starts the cluster that a profile describes. What runs on this machine listens on loopback, unless told otherwise."""

import contextlib
import importlib
import inspect
import logging
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dask
import distributed
from distributed.core import Status

from nestmix.errors import ExecutionError, SpecError, suggest
from nestmix.execution.attaching import security_of
from nestmix.execution.profile import LOOPBACK, Profile
from nestmix.execution.queue_jobs import QueueJobs
from nestmix.execution.spilling import Scratch
from nestmix.execution.supervision import Obituary
from nestmix.storage import redact

log = logging.getLogger("nestmix")

# Dask opens a port for its status page even when that is turned off, and on every interface unless given one.
_NO_PAGE = f"{LOOPBACK}:0"
# Shares of a worker's memory. Dask's own leave too little for the arrays that a task works on.
_SPILLING = {"target": 0.3, "spill": 0.6, "pause": False, "terminate": 1.0}
_SETTINGS = {f"distributed.worker.memory.{name}": share for name, share in _SPILLING.items()}


def launch(profile: Profile, memory: int, stack: contextlib.ExitStack) -> tuple[distributed.Client, Obituary | None]:
    """A client of the new cluster, both of which end with the stack; and for a queue, news of its jobs."""
    log.info(f"Starting {profile.workers:,} {profile.kind} worker(s)")
    start = {"local": _local, "slurm": _queued, "pbs": _queued, "kubernetes": _kubernetes}[profile.kind]
    try:
        cluster = start(profile, memory, stack)
        client = distributed.Client(cluster, set_as_default=False)
        stack.enter_context(client)
    except (OSError, RuntimeError, ValueError) as error:
        cause = redact(str(error.__cause__ or error))
        raise ExecutionError(f"Cannot start the {profile.kind} cluster: {cause}") from None
    if start is not _queued:
        return client, None
    jobs = list(cluster.workers.values())
    return client, QueueJobs(profile.kind, [job.job_id for job in jobs], jobs[0].log_directory).obituary


def _local(profile: Profile, memory: int, stack: contextlib.ExitStack) -> Any:
    _check_options(profile, ())
    scratch = stack.enter_context(contextlib.closing(Scratch(profile.scratch)))
    local_settings = {"temporary-directory": str(scratch.folder()), "logging": {"distributed": "critical"}}
    stack.enter_context(dask.config.set(_SETTINGS | local_settings))
    cluster = distributed.LocalCluster(
        n_workers=profile.workers,
        threads_per_worker=profile.threads,
        memory_limit=memory,
        processes=True,
        host=LOOPBACK,
        dashboard_address=_NO_PAGE,
        scheduler_kwargs={"dashboard": False},
        security=security_of(profile.tls),
        silence_logs=logging.CRITICAL,
        # Ctrl-C reaches the workers too, and it is for the command to stop them.
        preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
    )
    return stack.enter_context(cluster)


def _queued(profile: Profile, memory: int, stack: contextlib.ExitStack) -> Any:
    kind = getattr(_library("dask_jobqueue", "jobqueue"), f"{profile.kind.upper()}Cluster")
    cluster = stack.enter_context(kind(**queue_arguments(profile, memory, kind)))
    # `scale` would submit the jobs in the background, where a refusal is only logged.
    for _ in range(profile.workers):
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        cluster.sync(cluster._correct_state)
    except (OSError, RuntimeError):
        # The cluster cannot close while a job has neither started nor failed.
        for job in cluster.workers.values():
            job.status = Status.failed if job.job_id is None else job.status
        raise
    return cluster


def queue_arguments(profile: Profile, memory: int, kind: Any) -> dict[str, Any]:
    """The arguments of dask-jobqueue's cluster class `kind`: the profile's options, and those that nestmix sets."""
    from dask_jobqueue.core import Job

    if profile.memory is None:
        raise SpecError(f"A {profile.kind} profile needs 'memory', the amount to request for each worker.")
    listening = {"interface": profile.interface} if profile.interface else {"host": LOOPBACK}
    fixed = {
        "cores": profile.threads,
        "processes": 1,
        "memory": memory,
        "local_directory": profile.scratch,
        # With None, the site's own would be taken, and the workers would listen there without having been told to.
        "interface": profile.interface or "",
        "security": security_of(profile.tls),
        "protocol": "tls://" if profile.tls else "tcp://",
        "scheduler_options": {"dashboard": False, "dashboard_address": _NO_PAGE, **listening},
        "silence_logs": "critical",
    }
    named = {name for taker in (Job, kind.job_cls) for name in inspect.signature(taker).parameters}
    _check_options(profile, {*named, "shared_temp_directory"} - {*fixed, "scheduler", "name", "base_class_kwargs"})
    ports = ["--no-dashboard", "--dashboard-address", _NO_PAGE, *(() if profile.interface else ("--host", LOOPBACK))]
    exports = [f"export DASK_DISTRIBUTED__WORKER__MEMORY__{name.upper()}={share}" for name, share in _SPILLING.items()]
    extra = _list_option(profile, kind, "worker_extra_args", "extra")
    prologue = _list_option(profile, kind, "job_script_prologue", "env_extra")
    extended = {
        # The words are joined into a line for the shell, so one text that holds several is as good as a list.
        "worker_extra_args": [*ports, *extra],
        "job_script_prologue": [*exports, *prologue],
    }
    return {"job_name": "nestmix"} | profile.options | fixed | extended


def _list_option(profile: Profile, kind: Any, *names: str) -> list[str]:
    """An option that is a list, under any of its names: the profile's, or else the site's, which passing it hides."""
    section = profile.options.get("config_name") or kind.job_cls.config_name
    values = [profile.options[name] for name in names if profile.options.get(name) is not None]
    if not values:
        values = list(filter(None, (dask.config.get(f"jobqueue.{section}.{name}", None) for name in names)))
    value = values[0] if values else []
    if not isinstance(value, str | list | tuple):
        raise SpecError(f"'options.{names[0]}' must be a text or a list of texts, not {value!r}.")
    return [value] if isinstance(value, str) else list(map(str, value))


def _kubernetes(profile: Profile, memory: int, stack: contextlib.ExitStack) -> Any:
    arguments = kubernetes_arguments(profile, memory)
    operator = _library("dask_kubernetes.operator", "kubernetes")
    try:
        resource = kubernetes_resource(arguments, operator.make_cluster_spec)
        return stack.enter_context(operator.KubeCluster(**arguments, custom_cluster_spec=resource))
    except Exception as error:  # the Kubernetes client's errors have no common root
        raise RuntimeError(f"{type(error).__name__}: {error}") from None


def kubernetes_resource(arguments: dict[str, Any], make: Callable[..., Any]) -> Any:
    """What `KubeCluster` would make, but for the command `dask-scheduler`, which distributed no longer installs."""
    names = inspect.signature(make).parameters
    settings = {name: dask.config.get(f"kubernetes.{name}", None) for name in names}
    configured = {name: value for name, value in settings.items() if value}
    resource = make(**configured | {name: value for name, value in arguments.items() if name in names})
    for container in resource["spec"]["scheduler"]["spec"]["containers"]:
        if container["args"][0] == "dask-scheduler":
            container["args"][:1] = ["dask", "scheduler"]
    return resource


def kubernetes_arguments(profile: Profile, memory: int) -> dict[str, Any]:
    _check_options(profile, ("image", "name", "namespace", "env", "idle_timeout", "resource_timeout"))
    if profile.memory is None or "image" not in profile.options:
        raise SpecError("A kubernetes profile needs 'memory', and 'options.image': an image that holds this nestmix.")
    if profile.tls:
        raise SpecError(
            "The Dask operator's pods are reached through the Kubernetes API, and take no certificates from a profile. "
            "For TLS between the pods, create the cluster from a manifest and attach with --scheduler."
        )
    size = {"cpu": str(profile.threads), "memory": str(memory)}
    command = ["dask", "worker", "--nthreads", str(profile.threads), "--memory-limit", str(memory)]
    return {
        "name": f"nestmix-{uuid.uuid4().hex[:8]}",
        "n_workers": profile.workers,
        "resources": {"requests": size, "limits": size},
        "worker_command": command + (["--local-directory", profile.scratch] if profile.scratch else []),
        "shutdown_on_close": True,
        "quiet": True,
    } | profile.options


def _check_options(profile: Profile, known: Iterable[str]) -> None:
    known = sorted(known)
    if unknown := [name for name in profile.options if name not in known]:
        raise SpecError(f"A {profile.kind} profile does not take 'options.{unknown[0]}'.{suggest(unknown[0], known)}")


def _library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ExecutionError(f"This profile needs {module}. Install nestmix with its '{extra}' extra.") from None
