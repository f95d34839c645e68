#!/usr/bin/env bash
# A power cut followed by the loss of a branch costs no synced byte, and leaves no wrong one.
# scripts/power-cuts does the same hundreds of times.
# seconds: 60
# ci: module fuse
# needs-machine: device-mapper's log of writes

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/cuts.sh
. /src/tests/guest/lib/cuts.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

sectors_moved() { echo $(($(sectors_read "${BRANCHES[@]}") + $(sectors_written "${BRANCHES[@]}"))); }

# The branches hold 64 MiB, of which the last overwrite is all that recovery has to look at.
recovery_skips_what_was_at_rest() {
    local before kib
    new_volume 5
    sample_bytes 48M | tee /tmp/expected >$VOLUME/large
    remount_volume
    for file in /tmp/expected $VOLUME/large; do scribble "$file" 5000 100K; done
    crash_volume
    before=$(sectors_moved)
    mount_volume
    wait_until_healthy
    unmount_volume
    kib=$((($(sectors_moved) - before) / 2))
    ((kib < 3584)) || fail "recovery moved $kib KiB"
    detach_disks d1
    mount_volume
    assert_same_bytes $VOLUME/large /tmp/expected
}

LEVELS=(1 4 5)
run_power_cuts 2 1 2
check "recovery costs what was in flight, not what is stored" recovery_skips_what_was_at_rest
finish
