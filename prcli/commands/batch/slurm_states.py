"""What a job's state and reason mean for someone who waits for it, after squeue's manual."""

import re

GONE = "gone from the queue"

_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "LAUNCH_FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "RECONFIG_FAIL", "TIMEOUT", GONE),
}
_HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "REVOKED", "SPECIAL_EXIT"}
# Reasons that pass only if someone changes the job or its limits. A partition that is down, and
# the limits on what a user or a group has running, pass by themselves.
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
