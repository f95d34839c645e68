#!/usr/bin/env bash
# A power cut followed by the loss of a branch costs no synced byte, and leaves no wrong one.
# scripts/power-cuts does the same hundreds of times.
# seconds: 60

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/cuts.sh
. /src/tests/guest/lib/cuts.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

traffic() { echo $((($(sectors_read "${BRANCHES[@]}") + $(sectors_written "${BRANCHES[@]}")) / 2048)); }

# The branches hold 64 MiB, of which the last overwrite is all that recovery has to look at.
recovery_skips_what_was_at_rest() {
    local before
    new_volume 5
    sample_bytes 48M | tee /tmp/expected >$VOLUME/large
    remount_volume
    for file in /tmp/expected $VOLUME/large; do scribble "$file" 5000 100K; done
    crash_volume
    before=$(traffic)
    mount_volume
    wait_until_healthy
    unmount_volume
    (($(traffic) - before < 4)) || fail "recovery moved $(($(traffic) - before)) MiB"
    detach_disks d1
    mount_volume
    assert_same_bytes $VOLUME/large /tmp/expected
}

LEVELS=(1 4 5)
run_power_cuts 2 1 2
check "recovery costs what was in flight, not what is stored" recovery_skips_what_was_at_rest
finish
