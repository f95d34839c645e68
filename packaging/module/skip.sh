# shellcheck shell=bash
# How the scripts here give up on a kernel.

# DKMS takes this status to mean that the module is not for that kernel, and goes on.
SKIPPED=77

# usage: skip RELEASE LINE...
skip() {
    printf 'raif: %s\n' "${@:2}" \
        "So Linux $1 goes without the module. There, volumes mount through FUSE, which raif-utils provides." >&2
    exit $SKIPPED
}
