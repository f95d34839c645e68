#!/usr/bin/env bash
# The raiftab's keywords decide where a file's bytes and name go.
# seconds: 30
# ci: fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

store() {
    sample_bytes 1M | (cd $VOLUME && tee "$@" >/dev/null)
    sync
}

example_works() {
    new_volume_from </src/raiftab.example
    store build.tmp main.c Makefile.am film.mkv
    assert_layout $VOLUME/build.tmp 'scratch 0 disk1,disk2,disk3,disk4'
    assert_layout $VOLUME/main.c 'source 1 disk1,disk2'
    assert_layout $VOLUME/Makefile.am 'source 1 disk1,disk2'
    assert_layout $VOLUME/film.mkv 'default 5 disk1,disk2,disk3,disk4'
    assert_equal "the tolerance of main.c" "$(file_layout $VOLUME/main.c .tolerance)" 1
    assert_equal "the tolerance of build.tmp" "$(file_layout $VOLUME/build.tmp .tolerance)" 0
    assert_sample "$(file_layout $VOLUME/main.c '.members[0].piece')" 1M
}

first_match_wins() {
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule rest 0 'branch-ids d3,d4'
        rule source 1 'files ".c", "Makefile*"' 'branch-ids d1,d2'
        rule tests 5 'files "test_*"' 'files "*.t?p"'
    )
    store main.c MAIN.C makefile.am test_a.c test_a.py a.tap main.cc
    local name
    for name in main.c MAIN.C makefile.am test_a.c; do assert_layout $VOLUME/$name 'source 1 d1,d2'; done
    for name in test_a.py a.tap; do assert_layout $VOLUME/$name 'tests 5 d1,d2,d3,d4'; done
    assert_layout $VOLUME/main.cc 'rest 0 d3,d4'
}

# usage: stripe_unit_is SPELLING BYTES
# A file of four units leaves one of them on each disk.
stripe_unit_is() {
    new_volume 0 "stripe-unit $1"
    sample_bytes $((4 * $2)) >$VOLUME/file
    sync
    assert_equal "the stripe unit" "$(file_layout $VOLUME/file .stripe_unit)" "$2"
    assert_same_lines "the checksums of the pieces" \
        "$(cksum /branch/d?/file | cut -d ' ' -f 1,2 | sort)" \
        "$(split --bytes "$2" --filter cksum $VOLUME/file | sort)"
}

branch_ids_pick_members() {
    new_volume_from < <(
        printf 'raif-branch %s\nbranch /branch/%s\n' one d1 two d2 three d3 four d4
        rule default 5 'branch-ids four, d2, one'
    )
    store file
    assert_layout $VOLUME/file 'default 5 four,one,two'
    assert_equal "the pieces" "$(echo /branch/d?/file)" '/branch/d1/file /branch/d2/file /branch/d4/file'
}

parity_goes_where_told() {
    local parity='.members[] | select(.role == "parity") | .branch'
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule chosen 4 'files "chosen*"' 'parity-branch d2'
        rule default 4 'branch-ids d4,d1,d3'
    )
    store chosen1 chosen2 other
    assert_equal "the parity branch of one file" "$(file_layout $VOLUME/chosen1 "$parity")" d2
    assert_equal "the parity branch of the next" "$(file_layout $VOLUME/chosen2 "$parity")" d2
    assert_equal "the default parity branch" "$(file_layout $VOLUME/other "$parity")" d3
}

name_holders() { volume_status '[.branches[] | select(.holds_names) | .label] | join(",")'; }

names_default_to_the_first_branches() {
    new_volume 5
    assert_equal "the branches that hold names" "$(name_holders)" d1,d2,d3
}

# The file loses both members, so only its name branches can still know of it.
names_go_where_told() {
    new_volume_from < <(
        echo 'name-branches d4,d3'
        branches "${BRANCHES[@]}"
        rule default 1 'branch-ids d1,d2'
    )
    assert_equal "the branches that hold names" "$(name_holders)" d3,d4
    store file
    unmount_volume
    detach_disks d1 d2
    mount_volume -o ro
    assert_equal "the listing" "$(ls $VOLUME)" file
    assert_refused 'Input/output error' cat $VOLUME/file
    assert_health unreachable
}

edits_leave_files_alone() {
    new_volume 5 'stripe-unit 16K'
    store old
    { branches d4 d3 d2 d1 && rule default 1 'branch-ids d1,d3'; } >$RAIFTAB
    remount_volume
    store new
    assert_sample $VOLUME/old 1M
    assert_equal "the old file's level" "$(file_layout $VOLUME/old .level)" 5
    assert_layout $VOLUME/new 'default 1 d1,d3'
}

check "raiftab.example gives each file its own level" example_works
check "files: the first matching rule wins, in any letter case" first_match_wins
check "stripe-unit: a bare number counts pages" stripe_unit_is 3 12288
check "stripe-unit: a size" stripe_unit_is 1MiB 1048576
check "branch-ids: labels and last parts of paths" branch_ids_pick_members
check "parity-branch: the one named, or else the last" parity_goes_where_told
check "name-branches: the first three by default" names_default_to_the_first_branches
check "name-branches: those named keep the tree" names_go_where_told
check "an edited raiftab applies to new files alone" edits_leave_files_alone
finish
