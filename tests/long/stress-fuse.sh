#!/usr/bin/env bash
# The native side of scripts/stress --fuse. It works in rounds, and each ends with kill -9 of the server.
#
# usage: stress-fuse.sh '' SECONDS SEED

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/long/loads.sh
. /src/tests/long/loads.sh

length=$2 seed=$3
# Level 0 lies on the other two.
FRAIL=(d1 d2 d3 d4)
MOMENTS=('all is well' 'a disk has just gone' 'a branch is set aside' 'a branch catches up')
# Far beyond any honest wait, which is at most four time-outs for a sync.
TIMEOUT=15 PATIENCE=240
export TSAN_OPTIONS="log_path=$SHARE/race allow_addr2line=1 ${TSAN_OPTIONS:-}"

# Names what the main loop does now, for the log and for the watchdog.
step() { echo "stress: $SECONDS s, round $round: $*" | tee /run/step >>/dev/kmsg; }

# A process that waits for a stuck server cannot be killed, so this ends the whole run.
watch_for_hangs() {
    local late
    while sleep 5; do
        late=$(find /run/step /run/turns ! -newermt "-$PATIENCE seconds" -type f -printf '%f ' 2>/dev/null)
        [ -z "$late" ] || break
    done
    /src/tests/long/stacks &>"$SHARE/stacks"
    timeout --signal KILL 10 raifctl status $VOLUME &>"$SHARE/status"
    echo "HANG: no progress for $PATIENCE seconds in: $late"
    cat /run/step
    kill $$
}

assert_no_load_failed() { [ ! -e /run/failed ] || fail "$(</run/failed)"; }

# usage: await WHAT COMMAND [ARGUMENT]...
await() {
    step "waiting until $1"
    until assert_no_load_failed && "${@:2}"; do sleep 0.3; done
}

linger() { sleep "$((RANDOM % $1)).$((RANDOM % 10))"; }

has_every_load_advanced() { [ -z "$(find /run/turns -type f ! -newer /run/mark)" ]; }

# Otherwise the next kill would hide a program that is stuck.
await_progress() {
    touch /run/mark
    await 'every program has finished a turn' has_every_load_advanced
}

is_set_aside() { has_state "$1" failed || has_state "$1" absent; }

is_in_service() { ! is_set_aside "$1"; }

# One at a time, because that is all that most levels tolerate.
harm_a_disk() {
    disk=${FRAIL[RANDOM % ${#FRAIL[@]}]}
    case $((RANDOM % 4)) in
    0) harm=hang_disk cure=heal_disk ;;
    1) harm=fail_disk cure=replace_disk ;;
    *) harm=fail_disk cure=revive_disk ;;
    esac
    step "$harm $disk"
    $harm "$disk"
}

# The whole branch is then rebuilt.
replace_disk() {
    umount --lazy "/branch/$1"
    heal_disk "$1"
    await "the volume has let go of $1" is_unused "$1"
    # All disks have one server, which discarding a whole image would hold up beyond the time-out.
    mkfs.ext4 -qF -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 "/dev/mapper/$1"
    attach_disk "$1"
    raifctl replace --no-wait $VOLUME "$1"
}

cure_the_disk() {
    [ -n "$disk" ] || return 0
    step "$cure $disk"
    $cure "$disk"
    tally "faults ended by $cure"
    returning=$disk disk=''
}

# usage: go_as_far_as MOMENT
go_as_far_as() {
    [ "$1" != 'all is well' ] || { linger 5 && return; }
    harm_a_disk
    [ "$1" != 'a disk has just gone' ] || { linger 1 && return; }
    await "$disk is set aside" is_set_aside "$disk"
    linger 5
    [ "$1" != 'a branch is set aside' ] || return 0
    cure_the_disk
    await "$returning is back" is_in_service "$returning"
}

kill_the_server() {
    local server
    server=$(server_of_volume)
    assert_no_load_failed
    touch /run/killed
    step "kill -9 while $1"
    kill -KILL "$server"
    tally "kills while $1"
    # A thread that waits for a hung disk cannot die, and nor can the programs that it serves.
    [ "${cure:-}" != heal_disk ] || cure_the_disk
    await 'the server has ended' has_ended "$server"
    end_loads
    assert_no_load_failed
    rm /run/killed
    umount --lazy $VOLUME
}

# A disk that has failed stays away until the check is over.
play_round() {
    local moment=${MOMENTS[(seed + round) % ${#MOMENTS[@]}]} disk='' harm cure returning
    RANDOM=$((seed * 100000 + round))
    start_loads
    linger 5
    go_as_far_as 'a branch catches up'
    await 'the volume is healthy' is_healthy
    await_progress
    go_as_far_as "$moment"
    kill_the_server "$moment"
    step recovering
    mount_volume -o timeout=$TIMEOUT
    step checking
    check_what_was_left
    cure_the_disk
    await 'the volume is healthy' is_healthy
}

# Every branch must have caught up so well that it can stand in for any other.
check_at_rest() {
    local disk expected
    step scrubbing
    raifctl scrub $VOLUME
    assert_equal "the blocks that were ever found wrong" \
        "$(volume_status '[.branches[].lifetime.mismatches] | add')" 0
    expected=$(checksums)
    for disk in "${FRAIL[@]}"; do
        await 'the volume is healthy' is_healthy
        remount_without "$disk"
        assert_same_lines "the checksums without $disk" "$(checksums)" "$expected"
        attach_disk "$disk"
    done
    await 'the volume is healthy' is_healthy
    unmount_volume
    step fsck
    raifctl fsck $RAIFTAB
}

stress() {
    local round=0 end
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule level0 0 'under /level0' 'branch-ids d5,d6' 'stripe-unit 16K'
        rule level1 1 'under /level1' 'width 2'
        rule level4 4 'under /level4' 'branch-ids d1,d2,d3,d4' 'stripe-unit 8K'
        rule level5 5 'under /level5' 'width 4'
        rule level6 6 'under /level6' 'width 5' 'stripe-unit 16K'
        rule level01 01 'under /level01' 'width 4' 'stripe-unit 32K'
        rule default 5
    )
    make_directories
    remount_with timeout=$TIMEOUT
    end=$((SECONDS + length))
    for ((round = 1; SECONDS < end; round++)); do play_round; done
    check_at_rest
}

has_no_reports() {
    eventually "every FUSE server has ended" has_no_servers
    if grep -aE 'bug at|panicked' /dev/kmsg; then fail "the server has reported a bug"; fi
    if grep -hs SUMMARY "$SHARE"/race.*; then fail "ThreadSanitizer has made reports"; fi
}

touch /run/step /run/tallies
watch_for_hangs &
check "fsx and fsstress for $length seconds, with failing branches, jobs and kills" stress
awk '{ count = $NF; sub(/ [0-9]+$/, ""); sum[$0] += count } END { for (what in sum) print what ": " sum[what] }' \
    /run/tallies | sort
((failed_cases == 0)) || exit 1
check "nothing was reported" has_no_reports
finish
