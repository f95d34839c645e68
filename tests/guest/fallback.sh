#!/usr/bin/env bash
# `mount -t raif` uses the module where it loads, and otherwise FUSE, with an alert.
# seconds: 20
# only: fuse
# needs-machine: a host might have the module installed
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/alerts.sh
. /src/tests/guest/lib/alerts.sh

listen_for_alerts

blank_volume() {
    start_afresh
    { branches "${BRANCHES[@]}" && rule default 5; } >$RAIFTAB
    mkdir -p $VOLUME
}

fallback_warnings() { volume_status '[.warnings[].code | select(. == "fallback")] | length'; }

falls_back_and_says_so() {
    blank_volume
    assert_contains "what mount says" "$(mount -t raif -o create $RAIFTAB $VOLUME 2>&1)" FUSE
    assert_equal "the mount" "$(volume_type) $(volume_status .front_end)" 'fuseblk.raif fuse'
    assert_alert 'healthy fallback'
    assert_equal "the warnings" "$(fallback_warnings)" 1
    assert_status 1 raifctl status --strict $VOLUME
    assert_contains "the status" "$printed" FUSE
    assert_contains "the events" "$(raifctl events --json $VOLUME)" '"fallback"'
    assert_contains "the metrics" "$(raifctl status --prometheus $VOLUME)" 'code="fallback"} 1'
    assert_contains "the kernel log" "$(kernel_log)" 'raif: ' FUSE
    sample_bytes 1M >$VOLUME/file
}

nofallback_forbids_it() {
    local before
    blank_volume
    before=$(branch_contents)
    assert_refused nofallback mount -t raif -o create,nofallback $RAIFTAB $VOLUME
    assert_equal "the type of the mount" "$(volume_type)" ''
    assert_same_lines "what the branches hold" "$(branch_contents)" "$before"
}

fuse_on_purpose_is_quiet() {
    local id
    blank_volume
    assert_equal "what mount says" "$(mount_volume -o create 2>&1)" ''
    assert_equal "the warnings" "$(fallback_warnings)" 0
    id=$(volume_status .volume)
    # Alerts come in order, so one of a fallback would be there before this one.
    xfs_io -x -c shutdown /branch/d2
    sample_bytes 1M | dd of=$VOLUME/file conv=fsync status=none
    assert_alert 'degraded .*'
    assert_equal "the alerts of a fallback" "$(grep -c "$id .*fallback" $ALERTS || true)" 0
}

# usage: fstab_gives TYPE
fstab_gives() {
    echo "$RAIFTAB $VOLUME raif noatime,nofail,timeout=30 0 0" >/etc/fstab
    mount --all
    assert_equal "the type of the mount" "$(volume_type)" "$1"
    mount --all
    assert_equal "the mounts after a second mount --all" "$(grep -c " $VOLUME " /proc/mounts)" 1
    assert_sample $VOLUME/file 1M
    mount -o remount,ro $VOLUME
    assert_refused 'Read-only file system' touch $VOLUME/new
    assert_contains "the options" "$(findmnt --noheadings --output OPTIONS $VOLUME)" noatime
}

stored_volume() {
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    unmount_volume
}

fstab_falls_back() {
    stored_volume
    fstab_gives fuseblk.raif
    assert_equal "the warnings" "$(fallback_warnings)" 1
}

# usage: offer_module FILE
# modprobe then finds it, without the depmod that would take minutes here.
offer_module() {
    local name needed
    needed=$(modinfo --field depends "$RAIF_KO" | tr , ' ')
    # shellcheck disable=SC2086 # It is a list.
    [ -z "$needed" ] || modprobe --all $needed
    mkdir -p /etc/modprobe.d
    for name in raif fs-raif; do echo "install $name /usr/sbin/insmod $1"; done >/etc/modprobe.d/raif.conf
}

broken_module_falls_back() {
    stored_volume
    head -c 100K "$RAIF_KO" >/tmp/raif.ko
    offer_module /tmp/raif.ko
    fstab_gives fuseblk.raif
    assert_equal "the warnings" "$(fallback_warnings)" 1
}

module_comes_back() {
    stored_volume
    mount -t raif $RAIFTAB $VOLUME
    assert_equal "the warnings without the module" "$(fallback_warnings)" 1
    unmount_volume
    offer_module "$RAIF_KO"
    fstab_gives raif
    assert_equal "the status" "$(volume_status '"\(.front_end) \(.sync_is_barrier)"') $(fallback_warnings)" 'module true 0'
    unmount_volume
    FRONT_END=module mount_volume -o nofallback
    raifctl status --strict $VOLUME
}

check "without the module, it falls back and says so" falls_back_and_says_so
check "nofallback refuses, and writes nothing" nofallback_forbids_it
check "FUSE on purpose raises no alert" fuse_on_purpose_is_quiet
check "an fstab line falls back" fstab_falls_back
check "a module that does not load is fallen back from" broken_module_falls_back
check "a module that can be loaded is, and the warning ends" module_comes_back
finish
