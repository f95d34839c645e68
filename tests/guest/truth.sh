#!/usr/bin/env bash
# Status, events, scrub, the metrics and the alerts tell the owner what is so.
# seconds: 25
# ci: module fuse
# machine: --size 96M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh
# shellcheck source=tests/guest/lib/alerts.sh
. /src/tests/guest/lib/alerts.sh

listen_for_alerts

# usage: assert_metric PATTERN VALUE
assert_metric() {
    assert_equal "the metric $1" "$(raifctl status --prometheus $VOLUME | grep "^raif_$1" | cut -d ' ' -f 2)" "$2"
}

adopted_files_are_underprotected() {
    start_afresh
    sample_bytes 100K >/branch/d1/film
    sample_bytes 100K 1 >/branch/d2/other
    { branches "${BRANCHES[@]}" && rule bare 0 'branch-ids d4' 'files .bare' && rule default 5; } >$RAIFTAB
    raifctl adopt $RAIFTAB
    mount_volume
    assert_status 0 raifctl status $VOLUME
    assert_contains "the first line" "${printed%%$'\n'*}" 'is healthy, but has 1 warning.'
    assert_contains "the status" "$printed" '2 files have less protection' "raifctl apply $VOLUME"
    assert_status 1 raifctl status --strict --underprotected $VOLUME
    assert_contains "the list" "$printed" 'film: rule default asks to outlast the loss of 1 branch, not 0, and for checksums'
    rm $VOLUME/other
    assert_metric files_underprotected 1
    # shellcheck disable=SC2119 # Nothing has to be done by hand.
    follow_status
}

rot_is_remembered() {
    local odd=$'photos/a\e[2J"\n.jpg' follower
    mkdir $VOLUME/photos
    sample_bytes 1M 2 >"$VOLUME/$odd"
    sync
    scribble "$(piece_of "$VOLUME/$odd" d2)" 0
    scribble "$(piece_of $VOLUME/film "$(file_layout $VOLUME/film '.members[0].branch')")" 0
    raifctl events --follow --json --faults $VOLUME >/tmp/followed &
    follower=$!
    assert_equal "the files scrubbed" "$(raifctl scrub --json --path photos $VOLUME | jq '.jobs[0].files')" 1
    assert_alert 'healthy rot'
    eventually "the follower has the event" test -s /tmp/followed
    kill $follower
    assert_equal "its line" "$(head -n 1 /tmp/followed | jq -r '.kind, .branch, .path')" $'rot\nd2\n'"$odd"
    remount_volume
    assert_warnings disk-errors
    assert_contains "the events" "$(raifctl events --since '1h ago' $VOLUME)" \
        "branch 'd2' has 1 bad blocks of /photos/a\\x1b[2J\"\\x0a.jpg; repaired" 'scrub below /photos'
    assert_equal "the events of the future" "$(raifctl events --since '2999-01-01 00:00' $VOLUME)" ''
    assert_refused 'needs root' setpriv --reuid 1 --regid 1 --clear-groups raifctl events $VOLUME
    raifctl events --acknowledge $VOLUME
    raifctl status --strict $VOLUME
    assert_metric 'branch_lifetime_mismatches_total.*"d2"' 1
    assert_metric 'events_total.*"rot"' 1
}

scrub_fails_on_what_it_cannot_read() {
    sample_bytes 64K >$VOLUME/only.bare
    remount_without d4
    assert_status 1 raifctl scrub $VOLUME
    assert_contains "what it says" "$printed" 'only.bare: too many of its members' 'Branch d4 could not be read'
    assert_alert 'unreachable scrub-failed'
    rm $VOLUME/only.bare
    put_in_blank_disk d4
    raifctl replace $VOLUME d4
    assert_alert 'healthy rebuilt'
    raifctl scrub $VOLUME
}

only_a_finished_scrub_ends_an_overdue_one() {
    local scrub ended='.jobs[] | select(.name == "scrub") | .ended' before
    new_volume 5
    sample_bytes 1M | tee $VOLUME/{one,two} >/dev/null
    sync
    raifctl scrub $VOLUME
    date --set '+46 days'
    assert_warnings scrub-overdue
    before=$(volume_status "$ended")
    sample_bytes 3M >$VOLUME/large
    raifctl limit $VOLUME 64K scrub
    raifctl scrub $VOLUME >/tmp/ending &
    scrub=$!
    eventually "the scrub runs" sh -c "raifctl status $VOLUME | grep -q 'Job scrub: [0-9]'"
    raifctl cancel $VOLUME scrub
    ! wait $scrub || fail "a scrub that was cancelled has passed"
    assert_contains "what it says" "$(</tmp/ending)" 'scrub: cancelled'
    assert_equal "the end of the last scrub" "$(volume_status "$ended")" "$before"
    raifctl limit $VOLUME off
    raifctl scrub --share 1% $VOLUME
    assert_warnings scrub-overdue
    raifctl scrub --share 99% $VOLUME
    assert_warnings ''
    date --set '-46 days'
}

dropped_writes_are_named() {
    sample_bytes 64K >$VOLUME/late.bare
    sync
    sample_bytes 64K >>$VOLUME/late.bare
    xfs_io -x -c shutdown /branch/d4
    assert_refused 'Input/output error' sync $VOLUME/late.bare
    assert_alert '.* lost-writes'
    revive_disk d4
    raifctl wait $VOLUME
    assert_contains "the warnings" "$(warning_codes)" lost-writes
    assert_contains "the events" "$(raifctl events --faults $VOLUME)" 'lost unsynced writes to /late.bare'
    raifctl events --acknowledge $VOLUME
}

low_space_raises_an_alert() {
    fallocate --length $(($(volume_status .free_bytes) - (4 << 20))) $VOLUME/filler
    assert_alert 'healthy low-space'
    assert_metric 'warnings.*"low-space"' 1
    rm $VOLUME/filler
    sync
    assert_warnings ''
}

q_leaves_top() {
    python3 -S - $VOLUME <<'END'
import os, subprocess, sys, termios
keyboard, terminal = os.openpty()
before = termios.tcgetattr(terminal)
top = subprocess.Popen(["setsid", "--ctty", "--wait", "raifctl", "top", sys.argv[1]], stdin=terminal, stdout=terminal)
screen = b""
while b"WRITTEN/S" not in screen:
    screen += os.read(keyboard, 999)
os.write(keyboard, b"xq")
assert top.wait(120) == 0 and termios.tcgetattr(terminal) == before
END
}

monitors_get_escaped_names() {
    new_volume_from < <(printf 'raif-branch %s\nbranch /branch/%s\n' "'a\"b'" d1 c d2 && rule default 1)
    assert_contains "the metrics" "$(raifctl status --prometheus $VOLUME)" 'branch="a\"b"} 1' '# TYPE raif_health gauge'
    assert_contains "the screen" "$(raifctl top --count 1 $VOLUME)" healthy WRITTEN/S 'a"b'
}

health_reaches_monitors() {
    local directory
    directory=$(values_directory)
    assert_equal "the values" "$(cd "$directory" && cat health branch0/{label,state,errors})" $'healthy\na"b\nonline\n0'
    # Above a failed disk, ext4 may turn read-only first, and the state would then say that.
    xfs_io -x -c shutdown /branch/d2
    sample_bytes 1M | dd of=$VOLUME/file conv=fsync status=none
    assert_alert 'degraded .*'
    # A server writes its files anew each second.
    ! is_fuse || eventually "the values are new" grep -qx failed "$directory/branch1/state"
    assert_equal "the values" "$(cat "$directory"/{health,branch1/state})" $'degraded\nfailed'
    assert_at_least "the bytes written to a branch" "$(<"$directory/branch0/written_bytes")" $((1 << 20))
    unmount_volume
    assert_absent "$directory"
}

check "adopted files are named as underprotected until they are protected" adopted_files_are_underprotected
check "rot reaches the alert, the events and the metrics, and outlasts a mount" rot_is_remembered
check "a scrub fails on what it cannot read, and a rebuild's end raises an alert" scrub_fails_on_what_it_cannot_read
check "writes that were dropped are named, also once their disk is back" dropped_writes_are_named
check "low space raises an alert, and a warning while it lasts" low_space_raises_an_alert
check "q leaves top, and the terminal as it was" q_leaves_top
check "metrics and top show odd labels as text" monitors_get_escaped_names
check "a change of health shows in sysfs or /run/raif, and sends a uevent" health_reaches_monitors
in_machine check "only a scrub that finishes ends an overdue one" only_a_finished_scrub_ends_an_overdue_one
finish
