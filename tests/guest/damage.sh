#!/usr/bin/env bash
# Damaged labels, records and logs are replaced by their copies, or give a clean error.
# seconds: 35
# ci: fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# The volume is made once. Each case starts from a copy of its branches.
# usage: restore clean|crashed
restore() {
    local disk
    [ -d /tmp/clean ] || make_copies
    unmount_all_volumes
    for disk in "${BRANCHES[@]}"; do
        [ -e "/branch/$disk/lost+found" ] || attach_disk "$disk"
        find "/branch/$disk" -mindepth 1 -delete
        cp --archive "/tmp/$1/$disk/." "/branch/$disk"
    done
}

# The crashed volume has three more files, each in a commit of its own that only the logs hold.
make_copies() {
    local number
    new_volume_from < <(branches "${BRANCHES[@]}" && echo 'name-branches d1,d2' && rule default 5)
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    cp --archive /branch /tmp/clean
    mount_volume
    for number in 1 2 3; do echo "$number" | dd of="$VOLUME/logged-$number" conv=fsync status=none; done
    crash_volume
    cp --archive /branch /tmp/crashed
}

# usage: spoil_first TEXT FILE...
# Harms the first place in each file that holds TEXT, if there is one.
spoil_first() {
    local file offset spoiled=0
    for file in "${@:2}"; do
        offset=$(grep -abo -m 1 "$1" "$file" | sed -n '1s/:.*//p') || continue
        scribble "$file" "$offset"
        spoiled=$((spoiled + 1))
    done
    assert_at_least "the number of files that hold '$1'" $spoiled 1
}

spoil_label() {
    local label=/branch/$1/.raif/label
    case $2 in
    noise) scribble "$label" 0 16K ;;
    short) truncate --size 40 "$label" ;;
    huge) truncate --size 0 "$label" && truncate --size 1T "$label" ;;
    pipe) rm "$label" && mkfifo "$label" ;;
    directory) rm "$label" && mkdir "$label" ;;
    link) ln --symbolic --force /dev/zero "$label" ;;
    esac
}

one_label() {
    local harm
    for harm in noise short huge pipe directory link; do
        echo "the label is: $harm"
        restore clean
        spoil_label d1 $harm
        mount_volume
        assert_set_aside d1 label 'raifctl replace'
        assert_sample $VOLUME/file 1M
    done
}

one_slot_of_each_label() {
    local disk offset
    for offset in 20 $((8192 + 20)); do
        restore clean
        for disk in d1 d3; do scribble "/branch/$disk/.raif/label" $offset; done
        mount_volume
        wait_until_healthy
        assert_sample $VOLUME/file 1M
    done
}

all_labels() {
    local disk
    restore clean
    for disk in "${BRANCHES[@]}"; do spoil_label "$disk" noise; done
    assert_mount_refused label
    assert_mount_refused label -o create
}

# usage: one_catalog DISK OTHER_DISK
one_catalog() {
    restore clean
    scribble "/branch/$1/.raif/tree" 0 "$(stat -c %s "/branch/$1/.raif/tree")"
    mount_volume
    assert_sample $VOLUME/file 1M
    wait_until_healthy
    remount_without "$2"
    assert_sample $VOLUME/file 1M
}

all_records() {
    restore clean
    scribble /branch/d1/.raif/tree 0 "$(stat -c %s /branch/d1/.raif/tree)"
    scribble /branch/d2/.raif/tree 0 "$(stat -c %s /branch/d2/.raif/tree)"
    assert_refused catalog mount_volume
}

all_roots() {
    restore clean
    for file in /branch/d[12]/.raif/root.[01]; do scribble "$file" 20; done
    assert_mount_refused catalog
}

one_log() {
    restore crashed
    spoil_first logged-1 /branch/d1/.raif/log.[01]
    spoil_first logged-2 /branch/d2/.raif/log.[01]
    mount_volume
    assert_equal "the logged files" "$(cat $VOLUME/logged-*)" $'1\n2\n3'
}

all_logs() {
    local status=0
    restore crashed
    spoil_first logged-1 /branch/d[12]/.raif/log.[01]
    assert_mount_refused log
    mount_volume -o ro,degraded
    assert_sample $VOLUME/file 1M
    assert_refused 'not the newest names' mount -o remount,rw $VOLUME
    unmount_volume
    raifctl fsck --repair $RAIFTAB || status=$?
    assert_equal "the exit status of fsck" $status 1
    mount_volume
    assert_equal "the listing" "$(ls $VOLUME)" file
    scribble "$(piece_of $VOLUME/file d1)" 0 256K
    assert_sample $VOLUME/file 1M
}

# The views have a file's name once it is synced, whatever becomes of the log.
fsck_lists_what_going_back_costs() {
    local report
    restore clean
    mount_volume
    echo text >$VOLUME/logged-1
    sync
    # The last commit of a log passes for one that was torn.
    touch $VOLUME
    sync
    crash_volume
    spoil_first logged-1 /branch/d[12]/.raif/log.[01]
    report=$(trap - ERR && raifctl fsck --repair --json $RAIFTAB) || true
    assert_equal "the losses" "$(jq --raw-output '.losses.files[] | "\(.path) \(.loses)"' <<<"$report")" 'logged-1 file'
}

check "a damaged label sets its branch aside" one_label
check "a label does without either of its slots" one_slot_of_each_label
check "with every label damaged, the mount is refused" all_labels
check "damaged records are read from the other name branch, and repaired" one_catalog d1 d2
check "with records damaged on every name branch, the mount is refused" all_records
check "with every checkpoint damaged, the mount is refused" all_roots
check "logs that are damaged in different places make up a whole one" one_log
check "with a commit damaged in every log, fsck goes back to before it" all_logs
check "fsck lists the files that going back costs" fsck_lists_what_going_back_costs
finish
