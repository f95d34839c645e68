#!/usr/bin/env bash
# A page of the catalog with bad sectors costs nothing while its blocks can be had, and else only
# what it holds.
# seconds: 25
# ci: fuse
# machine: --size 128M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/pages.sh
. /src/tests/guest/lib/pages.sh

NODES=2
FILES=200

# Leaves an unmounted volume whose second leaf has nothing but records. The files hold a kilobyte each.
make_volume() {
    new_volume_from < <(branches "${BRANCHES[@]}" && echo 'name-branches d1,d2' && rule default 5)
    mkdir $VOLUME/many
    sample_bytes ${FILES}K | split --bytes 1K --numeric-suffixes --suffix-length 3 - $VOLUME/many/
    unmount_volume
}

assert_all_files() { assert_same_bytes <(cat $VOLUME/many/*) <(sample_bytes ${FILES}K); }

different_blocks() {
    local page
    make_volume
    page=$(leaf_of $NODES)
    spoil_tree d1 "$page" 0
    spoil_tree d2 "$page" 1
    mount_volume
    assert_all_files
    assert_at_least "the mismatches of d1" "$(branch_status d1 mismatches)" 1
    assert_health healthy
}

page_comes_back() {
    local failing
    make_volume
    spoil_tree d2 "$(leaf_of $NODES)" 0
    detach_disks d1
    mount_volume
    failing=$(cd $VOLUME && { cat many/* 2>&1 >/dev/null || true; } | sed -n 's|^cat: \(.*\): Input/output error|\1|p')
    assert_at_least "the length of the list of failing files" ${#failing} 1
    assert_at_most "the number of failing files" "$(wc -l <<<"$failing")" 100
    assert_status 2 raifctl status --lost $VOLUME
    assert_same_lines "the list of lost files" "$printed" "$failing"
    assert_equal "the number of lost pages" "$(volume_status .lost_catalog_pages)" 1
    assert_status 1 raifctl scrub $VOLUME
    assert_contains "the kernel log" "$(kernel_log)" "/${failing%%$'\n'*} has its record in a lost page"

    sample_bytes 100K 1 >$VOLUME/new
    remount_volume
    assert_sample $VOLUME/new 100K 1
    attach_disk d1
    wait_until_healthy
    assert_all_files
    assert_sample $VOLUME/new 100K 1
}

page_stays_lost() {
    local page disk
    make_volume
    page=$(leaf_of $NODES)
    for disk in d1 d2; do spoil_tree $disk "$page" 0; done
    assert_status 4 raifctl fsck $RAIFTAB
    assert_contains "the report of fsck" "$printed" "/many/130: it has its record in a lost page"
    assert_status 1 raifctl extract $RAIFTAB /tmp/extracted
    assert_sample /tmp/extracted/many/000 1K
    assert_status 1 raifctl fsck --repair $RAIFTAB
    mount_volume
    assert_all_files
    assert_health healthy
}

check_if_full "copies of a page that are bad in different blocks make up a whole one" different_blocks
check "a lost page costs only its files, until the other name branch is back" page_comes_back
check "fsck brings back the files of a page that stays lost" page_stays_lost
finish
