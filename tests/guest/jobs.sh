#!/usr/bin/env bash
# The order of a rebuild, and what steers or interrupts a job.
# seconds: 50
# ci: fuse
# machine: --disks 6 --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: job NAME FIELD
job() { volume_status ".jobs[] | select(.name == \"$1\") | .$2"; }

has_begun() { (($(job "$1" bytes) > 0)); }

# usage: put_in_new_disk DISK [SIZE]
put_in_new_disk() {
    mkfs.ext4 -qF -b 4096 "/dev/mapper/$1" "${@:2}"
    attach_disk "$1"
}

# The files are made in the opposite order, so that their ids do not give this one.
rebuild_goes_by_priority_and_risk() {
    local file
    new_volume_from < <(
        branches d1 d2 d3 d4
        rule urgent 6 'files urgent' 'priority 5'
        rule fragile 5 'files fragile'
        rule default 6
    )
    for file in robust fragile urgent; do sample_bytes 1M | dd of=$VOLUME/$file conv=fsync status=none; done
    remount_without d4
    put_in_new_disk d4
    raifctl limit $VOLUME 1M
    raifctl replace $VOLUME d4
    assert_equal "the order in which the pieces were made" \
        "$(cd /branch/d4 && stat -c '%.9W %n' robust fragile urgent | sort -n | cut -d ' ' -f 2 | xargs)" 'urgent fragile robust'
}

# usage: outlasts_upkeep LEVEL
outlasts_upkeep() {
    new_volume_from < <(branches d1 d2 d3 d4 && rule default "$1" 'stripe-unit 16K')
    sample_bytes 1M | tee /tmp/expected >$VOLUME/file
    remount_without d3
    for file in /tmp/expected $VOLUME/file; do scribble "$file" 70000 300K; done
    put_in_new_disk d3
    raifctl replace $VOLUME d3
    scribble "$(piece_of $VOLUME/file d1)" 0 128K
    raifctl scrub $VOLUME
    assert_equal "the repairs of d1" "$(branch_status d1 repairs)" 32
    unmount_volume
    detach_disks d2 d4
    raifctl extract $RAIFTAB "/tmp/out-$1"
    assert_same_bytes "/tmp/out-$1/file" /tmp/expected
}

# Without the limit the scrub would have ended long before it is cancelled.
limited_and_cancelled() {
    new_volume 5
    sample_bytes 32M >$VOLUME/file
    raifctl limit $VOLUME 64K scrub
    raifctl scrub --no-wait $VOLUME
    eventually "the scrub has begun" has_begun scrub
    remount_volume
    assert_contains "the status" "$(raifctl status $VOLUME)" 'Job scrub: ' 'limited to 64 KiB/s'
    raifctl cancel $VOLUME scrub
    assert_equal "the state of the scrub" "$(job scrub state)" idle
    (($(job scrub bytes) < 32 << 20)) || fail "the scrub read all, in spite of its limit"
    assert_refused 'pause it instead' raifctl cancel $VOLUME rebuild
}

moves_outlast_a_crash() {
    new_volume_from < <(branches "${BRANCHES[@]}" && rule kept 6 'files .kept' && rule default 1 'width 2')
    sample_bytes 16M >$VOLUME/file
    sync
    raifctl limit $VOLUME 64K move
    mv $VOLUME/file{,.kept}
    sync
    eventually "the move has begun" has_begun move
    crash_volume
    mount_volume
    assert_equal "the level" "$(file_layout $VOLUME/file.kept .level)" 1
    assert_sample $VOLUME/file.kept 16M
    raifctl limit $VOLUME off
    raifctl wait $VOLUME
    assert_equal "the level" "$(file_layout $VOLUME/file.kept .level)" 6
    remount_without d1 d2
    assert_sample $VOLUME/file.kept 16M
}

a_move_without_room_changes_nothing() {
    new_volume_from < <(branches d1 d2 && rule default 0)
    sample_bytes 80M >$VOLUME/file
    sync
    { branches d1 d2 && rule default 1; } >$RAIFTAB
    raifctl reload $VOLUME
    assert_equal "whether the plan fits" "$(raifctl apply --dry-run --json $VOLUME | jq .fits)" false
    assert_refused '1 failed' raifctl apply $VOLUME
    remount_volume
    assert_layout $VOLUME/file 'default 0 d1,d2'
    assert_sample $VOLUME/file 80M
}

a_small_new_disk_is_not_filled_to_its_last_block() {
    new_volume_from < <(branches d1 d2 && rule default 1)
    for file in first second; do sample_bytes 20M >$VOLUME/$file; done
    remount_with degraded
    fail_disk d2
    raifctl scrub $VOLUME || true
    umount --lazy /branch/d2
    heal_disk d2
    eventually "the volume has let go of d2" is_unused d2
    put_in_new_disk d2 40M
    assert_refused 'rebuild: ' raifctl replace $VOLUME d2
    assert_state d2 catching-up
    rm $VOLUME/first
    sync
    eventually "the rest is rebuilt" raifctl wait $VOLUME
    assert_health healthy
}

check "a rebuild goes by priority, then by least redundancy" rebuild_goes_by_priority_and_risk
for level in 6 01; do check "level $level: a degraded write, rebuild, scrub and extract" outlasts_upkeep $level; done
check "a scrub keeps to its limit across a remount, and can be cancelled" limited_and_cancelled
check "a crash leaves a moving file whole, and the move goes on" moves_outlast_a_crash
check "a move that has no room leaves the old layout" a_move_without_room_changes_nothing
check "a new disk that is too small still takes deletions" a_small_new_disk_is_not_filled_to_its_last_block
finish
