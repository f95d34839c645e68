#!/usr/bin/env bash
# An idle volume lets its disks sleep, even while it is watched.
# seconds: 45
# ci: module
# needs-machine: all its caches are dropped
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

traffic() { echo "$(sectors_read "${BRANCHES[@]}") sectors read, $(sectors_written "${BRANCHES[@]}") written"; }

# With nothing cached or dirty below, whatever the volume asks of a branch shows on its disk.
stays_quiet_for() {
    local before end=$((SECONDS + $1))
    sync --file-system "${BRANCHES[@]/#//branch/}"
    forget_cached_data
    before=$(traffic)
    while ((SECONDS < end)); do
        is_healthy || fail "the volume is not healthy"
        stat --file-system $VOLUME >/dev/null
        sleep 1
    done
    sync --file-system "${BRANCHES[@]/#//branch/}"
    echo "from $before to $(traffic)"
    [ "$(traffic)" = "$before" ]
}

# The quiet must last several times the volume's longest period of background work.
does_no_io() {
    new_volume 5
    sample_bytes 2M >$VOLUME/file
    sync
    scribble $VOLUME/file 5000
    sync
    eventually "the disks have been quiet for 16 seconds" stays_quiet_for 16
}

check "an idle volume does no I/O while its status is watched" does_no_io
finish
