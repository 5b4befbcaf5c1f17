"""The command `edft-pw.x`. Under mpirun or srun the first rank solves, on the cores of them all.

This lies outside the package, so that the other ranks end without importing JAX, and so that the
first has its cores before JAX counts them.
"""

import contextlib
import os
import re
import sys
import time
from collections.abc import Mapping

# Each launcher's variables for the rank, and for the count of ranks on this host. Slurm comes last,
# since it sets its own for an mpirun within a job too.
LAUNCHERS = {
    "OMPI_COMM_WORLD_RANK": "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_RANK": "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_RANKID": "PALS_LOCAL_SIZE",
    "PMI_RANK": "MPI_LOCALNRANKS",
    "SLURM_PROCID": "SLURM_STEP_TASKS_PER_NODE",
}


def rank_and_cores(variables: Mapping[str, str]) -> tuple[int, int]:
    """Return this process's rank, and the cores of this host's ranks, or 0 if unknown."""

    def first_number(*names: str) -> int:
        found = (re.match(r"\d+", variables.get(name, "")) for name in names)
        return next((int(own[0]) for own in found if own), 0)

    for rank, count in LAUNCHERS.items():
        if rank in variables:
            threads = first_number("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK") or 1
            return first_number(rank), first_number(count, "SLURM_STEP_TASKS_PER_NODE") * threads
    return 0, 0


def main() -> int:
    began, (rank, cores) = time.monotonic(), rank_and_cores(os.environ)
    if rank:
        print(f"edft-pw.x: rank {rank} leaves the work to rank 0", file=sys.stderr)
        return 0
    if cores:
        os.environ["OMP_NUM_THREADS"] = str(cores)
        # The launcher has bound this rank to its share of the launcher's own cores.
        with contextlib.suppress(AttributeError, OSError):
            if len(os.sched_getaffinity(0)) < cores:
                os.sched_setaffinity(0, os.sched_getaffinity(os.getppid()))
    from edft_jax.cli import pw_x

    return pw_x.main(began=began)


if __name__ == "__main__":
    sys.exit(main())
