#!/usr/bin/env bash
# The machine can be suspended, hibernated and forced read-only while programs write.
# seconds: 20
# ci: module
# needs-machine: it is suspended
# machine: --disks 3 --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: append_lines WRITER
# Until /run/stop exists. After each sync that works, /run/synced-WRITER has the count.
append_lines() {
    local count=0
    until [ -e /run/stop ]; do
        echo "$1 $((++count))" >&3 || break
        if ((count % 50 == 0)); then
            sync /dev/fd/3 || break
            echo $count >/run/synced-"$1".new && mv /run/synced-"$1"{.new,}
        fi
    done
}

has_synced() { [ -e "/run/synced-$1" ]; }

# usage: start_writers shared|apart
start_writers() {
    local writer
    rm -f /run/stop /run/synced-*
    trap 'touch /run/stop' EXIT
    if [ "$1" = shared ]; then
        { append_lines a & append_lines b & } 3>$VOLUME/log
    else
        for writer in a b; do append_lines $writer 3>>$VOLUME/log & done
    fi
    for writer in a b; do eventually "writer $writer has synced" has_synced $writer; done
}

stop_writers() {
    touch /run/stop
    wait
}

assert_synced_lines() {
    local writer count
    for writer in a b; do
        count=$(</run/synced-$writer)
        assert_same_lines "the synced lines of $writer" \
            "$(grep -a -m "$count" "^$writer " $VOLUME/log)" "$(seq -f "$writer %.0f" "$count")"
    done
}

# usage: freeze_and_thaw freeze|disk FREEZE_FILESYSTEMS
# All goes as for a real sleep, up to the point where programs and kernel threads are frozen.
freeze_and_thaw() {
    echo freezer >/sys/power/pm_test
    echo 0 >/sys/module/suspend/parameters/pm_test_delay
    echo 0 >/sys/module/hibernate/parameters/pm_test_delay
    echo "$2" >/sys/power/freeze_filesystems
    echo "$1" >/sys/power/state || fuse_lacks 'a way to freeze a program that waits for the server'
}

# usage: sleeps STATE FREEZE_FILESYSTEMS shared|apart
sleeps() {
    start_writers "$3"
    for _ in 1 2 3; do freeze_and_thaw "$1" "$2"; done
    assert_equal "the writers that still run" "$(jobs -rp | wc -l)" 2
    stop_writers
    assert_equal "the errors" "$(volume_status '[.branches[].errors] | add')" 0
    remount_volume
    assert_health healthy
    assert_synced_lines
}

sleeps_with_one_open_file() {
    new_volume 1
    sleeps "$1" 0 shared
}

# File systems are frozen from the newest to the oldest, so d2 comes before the volume.
sleeps_with_frozen_filesystems() {
    new_volume 1
    remount_without d2
    attach_disk d2
    wait_until_healthy
    mount -o remount,timeout=10 $VOLUME
    sleeps "$1" 1 apart
}

has_logged() { kernel_log | grep -F "$1" >/dev/null; }

# The branches' file systems turn read-only under their open files, and then sync nothing.
emergency_remount() {
    new_volume 1
    start_writers apart
    echo u >/proc/sysrq-trigger
    eventually "the remount is complete" has_logged 'Emergency Remount complete'
    assert_refused '' dd if=$LARGE_FILE of=$VOLUME/late bs=4K count=1 conv=fsync
    stop_writers
    remount_volume
    assert_synced_lines
    wait_until_healthy
}

check "suspend, while two programs write to one open file" sleeps_with_one_open_file freeze
check_if_full "hibernation, while two programs write to one open file" sleeps_with_one_open_file disk
check_if_full "suspend that freezes all file systems" sleeps_with_frozen_filesystems freeze
check_if_full "hibernation that freezes all file systems" sleeps_with_frozen_filesystems disk
check "an emergency remount loses nothing that was synced" emergency_remount
finish
