#!/usr/bin/env bash
# Where a rule leaves a choice of members, they are picked by room, domain and directory.
# seconds: 50
# ci: fuse
# machine: --disks 6 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: store SIZE FILE...
store() {
    sample_bytes "$1" | (cd $VOLUME && tee "${@:2}" >/dev/null)
    sync
}

# usage: pieces_on DISK PATTERN
pieces_on() { find "/branch/$1" -name .raif -prune -o -type f -name "$2" -print | wc -l; }

directories_stand_or_fall_whole() {
    local directory whole=0 readable
    new_volume 0 'width 1' 'group-by directory'
    mkdir $VOLUME/{1..100}
    store 100 {1..100}/{a,b,c}
    unmount_volume
    detach_disks d2 d4 d6
    mount_volume -o ro
    for directory in "$VOLUME"/*; do
        readable=0
        for file in "$directory"/{a,b,c}; do
            if read -rN 1 <"$file" 2>/tmp/error; then
                readable=$((readable + 1))
            else
                assert_contains "the error for $file" "$(</tmp/error)" 'Input/output error'
            fi
        done 2>/dev/null
        ((readable % 3 == 0)) || fail "$directory has $readable of its 3 files"
        whole=$((whole + readable / 3))
    done
    # The hash is keyed by the volume, and this is four standard deviations either way.
    ((whole >= 30 && whole <= 70)) || fail "$whole of 100 directories are readable"
    echo "<4>placement: $whole of 100 directories are readable" >>/dev/kmsg
}

members_avoid_a_shared_domain() {
    new_volume_from < <(
        for disk in d1 d2 d3; do branches $disk && echo 'domain shelf'; done
        branches d4
        rule default 1 'width 2'
    )
    store 1M file{1..9}
    assert_equal "the copies outside the shelf" "$(pieces_on d4 'file*')" 9
}

pairs_span_domains() {
    new_volume_from < <(
        for disk in d1:left d2:left d3:right d4:right; do branches ${disk%:*} && echo "domain ${disk#*:}"; done
        echo 'name-branches d1, d3'
        rule default 01 'stripe-unit 8K'
    )
    store 200K file{1..4}
    unmount_volume
    detach_disks d1 d2
    mount_volume -o ro
    for file in "$VOLUME"/file?; do assert_sample "$file" 200K; done
}

failed_and_full_branches_are_passed_over() {
    new_volume 1 'width 2' 'branch-ids d3,d4,d5,d6'
    fallocate --length $(($(df -k --output=avail /branch/d3 | tail -n 1) - 4096))K /branch/d3/lost+found/filler
    remount_without d4
    store 300K file{1..4}
    for file in "$VOLUME"/file?; do assert_layout "$file" 'default 1 d5,d6'; done
}

rebalance_fills_a_new_disk() {
    new_volume_from < <(branches d1 d2 && rule default 0 'width 1')
    store 4M file{1..12}
    { branches d1 d2 d3 && rule default 0 'width 1'; } >$RAIFTAB
    raifctl reload $VOLUME
    raifctl rebalance $VOLUME
    for disk in d1 d2 d3; do assert_at_least "the files on $disk" "$(pieces_on $disk 'file*')" 2; done
    remount_volume
    for file in "$VOLUME"/file*; do assert_sample "$file" 4M; done
}

other_matchers() {
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule staff 6 'gid 50'
        rule programs 01 'mode 111'
        rule small 1 'smaller-than 10K' 'width 3'
        rule safe 1 'under safe' 'width 2'
        rule unchecked 0 'files .raw' 'checksum off' 'width 1'
        rule default 0
    )
    mkdir $VOLUME/safe
    store 100K of-staff program plain linked data.raw
    store 1K tiny
    chgrp 50 $VOLUME/of-staff
    chmod +x $VOLUME/program
    ln $VOLUME/linked $VOLUME/safe/second-name
    raifctl wait $VOLUME
    assert_equal "the levels" \
        "$(for file in of-staff program tiny linked plain; do file_layout $VOLUME/$file '"\(.level):\(.tolerance)"'; done | xargs)" \
        '6:2 01:1 1:2 1:1 0:0'
    printf changed | dd of="$(file_layout $VOLUME/data.raw '.members[0].piece')" conv=notrunc status=none
    remount_volume
    assert_equal "what a file without checksums reads" "$(head -c 7 $VOLUME/data.raw)" changed
}

check "group-by: with half the branches gone, half the directories are whole" directories_stand_or_fall_whole
check "domain: a mirror's copies lie in different ones" members_avoid_a_shared_domain
check "domain: level 01 outlasts the loss of one" pairs_span_domains
check "new files pass over a failed branch and a full one" failed_and_full_branches_are_passed_over
check "rebalance spreads files over a new disk" rebalance_fills_a_new_disk
check "gid, mode, smaller-than, a second name, and checksum off" other_matchers
finish
