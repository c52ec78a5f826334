"""Tells from a SLURM job's state and reason whether it may still run, after squeue's manual."""

import re

GONE = "gone from the queue"

_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "LAUNCH_FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "RECONFIG_FAIL", "TIMEOUT", GONE),
}
_HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "REVOKED", "SPECIAL_EXIT"}
# Reasons for waiting that last until someone changes the job or its limits. Others clear by
# themselves, such as a partition that is down, or a limit on what a user or a group has running.
_LASTING = re.compile(
    r"held|JobHold|DependencyNeverSatisfied|BadConstraints|Invalid(Account|QOS)|NotAllowed"
    r"|Partition(Config|NodeLimit|TimeLimit)|ReservationDeleted|MaxMemPerLimit"
    r"|PerJob|PerNode|QOSMin",
    re.IGNORECASE,
)


def why_lost(state: str, reason: str) -> str | None:
    """Say why the job will never run, or return None if it is worth waiting for."""
    if state in _ENDED:
        return f"ended as {state}"
    if state in _HELD:
        return f"is held as {state}"
    if state == "PENDING" and _LASTING.search(reason):
        return f"cannot start ({reason})"
    return None
