#!/usr/bin/env bash
# Writing ten times the memory of the machine neither deadlocks nor brings the OOM killer.
# seconds: 70
# ci: module
# needs-machine: it has little memory
# machine: --memory 192M --size 4G

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

ten_times_the_memory() {
    local kilobytes megabytes skip name copies=() writers=()
    read -r _ kilobytes _ </proc/meminfo
    megabytes=$((kilobytes * 10 / 1024 / 2 + 1))
    new_volume_from < <(branches "${BRANCHES[@]}" && rule mirror 1 'branch-ids d1,d3' 'files .mirror' && rule default 5)
    sample_bytes 1M >/tmp/megabyte
    while ((${#copies[@]} < megabytes)); do copies+=(/tmp/megabyte); done
    for name in file file.mirror; do
        cat "${copies[@]}" >"$VOLUME/$name" &
        writers+=($!)
    done
    for name in "${writers[@]}"; do wait "$name" || fail "a writer failed"; done
    sync $VOLUME/file $VOLUME/file.mirror

    assert_equal "the number of OOM kills" "$(sed -n 's/^oom_kill //p' /proc/vmstat)" 0
    assert_health healthy
    remount_without d1
    for name in file file.mirror; do
        assert_equal "the size of $name" "$(stat -c %s "$VOLUME/$name")" $((megabytes << 20))
        for ((skip = 0; skip < megabytes; skip += 50)); do
            assert_same_bytes <(dd if="$VOLUME/$name" bs=1M skip=$skip count=1 status=none) /tmp/megabyte
        done
    done
}

check_if_full "two writers put ten times the memory on levels 1 and 5" ten_times_the_memory
finish
