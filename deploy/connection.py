"""The one way to get a cluster of any kind. Each kind is imported only when it is asked for."""

from contextlib import AbstractContextManager

from scrflow.deploy.cluster import Cluster, ClusterRequest


def connect(request: ClusterRequest) -> AbstractContextManager[Cluster]:
    """Leaving the context ends all that entering it started."""
    if request.settings.kind == "existing":
        from scrflow.deploy.existing import existing_cluster

        return existing_cluster(request)
    if request.settings.kind == "slurm":
        from scrflow.deploy.slurm.worker_jobs import slurm_cluster

        return slurm_cluster(request)
    if request.settings.kind == "allocation":
        from scrflow.deploy.slurm.allocation import allocation_cluster

        return allocation_cluster(request)
    from scrflow.deploy.local import local_cluster

    return local_cluster(request)
