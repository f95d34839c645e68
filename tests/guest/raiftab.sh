#!/usr/bin/env bash
# The stored raiftab, reload, second mounts, what commands say before they take anything, and trash.
# seconds: 45
# ci: fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/ordinary.sh
. /src/tests/guest/lib/ordinary.sh
# shellcheck source=tests/guest/lib/owner.sh
. /src/tests/guest/lib/owner.sh

# usage: answer TEXT COMMAND
# Runs the command on a terminal, and types the text.
answer() { script --quiet --return --command "$2" /dev/null <<<"$1"; }

machine_dies() {
    new_volume_from < <(branches d1 d2 d3 && rule photos 1 'under photos' && rule default 5)
    mkdir $VOLUME/photos
    sample_bytes 300K >$VOLUME/photos/a
    unmount_volume
    mv $RAIFTAB /tmp/original
    rm -rf /var/lib/raif/*
    detach_disks d1
    assert_same_bytes <(raifctl raiftab /branch/d3) /tmp/original
    assert_refused 'neither a mounted volume nor a branch' raifctl raiftab /branch/d1

    { printf 'raif-branch %s\nbranch /branch/%s\n' one d3 two d2 && rule all 0; } >$RAIFTAB
    assert_contains "the mount's words" "$(mount_volume 2>&1)" "leaves out 'd1'" 'protect less'
    assert_warnings 'branch-unlisted rules-unconfirmed'
    assert_same_bytes <(raifctl raiftab $VOLUME) /tmp/original
    assert_refused 'give it its lines' raifctl replace $VOLUME d1

    raifctl raiftab $VOLUME >$RAIFTAB
    mkfs.ext4 -qF /dev/mapper/d1
    attach_disk d1
    assert_contains "what reload says" "$(raifctl reload $VOLUME)" \
        'branch one gets the label d3' 'rule photos is added' "raifctl replace $VOLUME d1"
    raifctl replace $VOLUME d1
    raifctl status --strict $VOLUME
    assert_same_bytes <(raifctl raiftab /branch/d1) /tmp/original
    assert_sample $VOLUME/photos/a 300K
}

edits_are_noticed() {
    new_volume 5
    cp $RAIFTAB /tmp/original
    echo '# Only a comment.' >>$RAIFTAB
    assert_warnings ''
    sed -i 's,/branch/d2,/branch/d22,' $RAIFTAB
    assert_refused "$RAIFTAB:4:8: branch \`d2\` is in service" raifctl reload $VOLUME
    echo nonsense >$RAIFTAB
    assert_warnings raiftab-invalid
    rm $RAIFTAB
    assert_warnings raiftab-unreadable
    eval "$(volume_status '.warnings[0].next[0].command')"
    assert_same_bytes $RAIFTAB /tmp/original

    rule photos 6 "under $VOLUME/photos" >>$RAIFTAB
    assert_contains "a remount's words" "$(mount -o remount $VOLUME 2>&1)" "run 'raifctl reload'"
    mount --mkdir --bind $VOLUME /mnt/second
    umount --lazy $VOLUME
    assert_contains "a second mount's words" "$(mount_volume 2>&1)" "run 'raifctl reload'"
    assert_equal "the dry run" \
        "$(raifctl reload --dry-run --json $VOLUME | jq -c '[.changes[0].name, .diagnostics[0].code]')" \
        '["photos","under-outside-volume"]'
    assert_warnings raiftab-changed
    mount -o remount,bind,ro /mnt/second
    assert_refused 'this mount of the volume is read-only' raifctl reload /mnt/second
    assert_refused 'this mount of the volume is read-only' raifctl upgrade /mnt/second
    raifctl reload $VOLUME
    assert_warnings ''
}

losses_are_told_first() {
    new_volume_from < <(branches d1 d2 d3 && rule scratch 0 'files .tmp' 'branch-ids d3' && rule default 1)
    mkdir -p $VOLUME/a/b
    for file in $VOLUME/a/b/{1..12} $VOLUME/only.tmp; do echo data >"$file"; done
    sync
    assert_refused 'Go ahead?' answer n "raifctl set $VOLUME/a scratch"
    assert_contains "the question" "$refusal" '12 files would lose redundancy' 'and 2 more'
    assert_equal "whether it is pinned" "$(file_layout $VOLUME/a/b/1 .pinned)" false
    assert_equal "the drain's list" "$(raifctl drain --dry-run --json $VOLUME d1 | jq '.losses.files | length')" 12
    answer y "raifctl set $VOLUME/a/b/1 scratch"
    raifctl wait $VOLUME
    assert_layout $VOLUME/a/b/1 'scratch 0 d3'

    remount_without d3
    mkfs.ext4 -qF /dev/mapper/d3
    attach_disk d3
    assert_contains "what replace says" "$(raifctl replace --no-wait $VOLUME d3 2>&1)" \
        $'2 files would be lost:\n  a/b/1\n  only.tmp'
}

explain_tells_what_is_there() {
    new_volume_from < <(branches d1 d2 d3 d4 && rule large 0 'larger-than 100K' && rule default 5)
    sample_bytes 200K >$VOLUME/file
    mkdir $VOLUME/pinned
    raifctl set $VOLUME/pinned large
    remount_without d4
    sed -i 's/100K/1G/' $RAIFTAB
    assert_contains "an existing file" "$(raifctl explain $RAIFTAB file)" \
        'gets rule large' 'differs from' 'exists'
    assert_contains "a pin" "$(raifctl explain $VOLUME $VOLUME/pinned/new/file)" 'gets rule large' 'is pinned'
    assert_equal "the members of a new file" \
        "$(raifctl explain --json $RAIFTAB new | jq -c '[(.now.members | sort), .now.absent]')" '[["d1","d2","d3"],["d4"]]'
    assert_contains "the file's own rules" "$(raifctl explain --as-written $RAIFTAB file)" 'gets rule default'
}

# usage: use_trash TRASH_DIRECTORY [RUNNER]...
use_trash() {
    local run=("${@:2}" env HOME=/tmp) where=()
    if fuse_lacks "a type that is on trash-cli's list"; then
        run+=("TRASH_VOLUMES=$VOLUME")
        where=(--trash-dir "$1")
    fi
    "${run[@]}" sh -c 'echo one >one && echo two >two && gio trash one && trash-put two'
    assert_equal "the trash" "$(cd "$1/files" && echo *)" 'one two'
    assert_contains "the list" "$("${run[@]}" trash-list)" "$PWD/one" "$PWD/two"
    "${run[@]}" trash-restore "${where[@]}" "$PWD/one" <<<0
    assert_equal "the restored file" "$(<one)" one
    "${run[@]}" trash-empty -f
    assert_absent "$1/files/two"
}

trash_of_a_user() {
    new_volume 5
    mkdir -m 1777 $VOLUME/.Trash $VOLUME/shared
    cd $VOLUME/shared
    use_trash $VOLUME/.Trash/1000 as_user
}

trash_of_root() {
    new_volume 5
    cd $VOLUME
    use_trash $VOLUME/.Trash-0
}

check "a retyped raiftab with a disk lost, and the way back" machine_dies
check "status, mount and reload notice an edited raiftab" edits_are_noticed
check "commands list the files that they weaken, and ask on a terminal" losses_are_told_first
check "explain goes by the rules in force, pins, the file and the disks" explain_tells_what_is_there
check "trash-cli and gio trash work for a user" trash_of_a_user
check_if_full "trash-cli and gio trash work for root" trash_of_root
finish
