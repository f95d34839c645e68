#!/usr/bin/env bash
# One volume lives through all that can befall it while programs use it. After each step every byte
# is compared: that of the files at rest with their source, and that of the programs with their journal.
# seconds: 75
# ci: fuse
# machine: --disks 6 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh
# shellcheck source=tests/guest/lib/power.sh
. /src/tests/guest/lib/power.sh

FILM_MIB=24

# usage: write_raiftab DISK... [spare]
write_raiftab() {
    local word
    for word; do if [ "$word" = spare ]; then echo spare; else branches "$word"; fi; done >$RAIFTAB
    { rule source 1 'files .h, [0-3]*' 'width 2' && rule default 5 'width 4' 'stripe-unit 16K'; } >>$RAIFTAB
}

# usage: compare_all TOP
compare_all() {
    assert_sample "$1/film" ${FILM_MIB}M
    diff --recursive /usr/include/linux/netfilter_ipv4 "$1/headers"
    check_work "$1/work"
}

# usage: under_load SEED STEP
under_load() {
    start_work "$1" $VOLUME/work
    eventually "the workload has begun" has_worked 5
    "$2"
    assert_still_working
    kill -KILL "${workers[@]}"
    wait 2>/dev/null
    sync
    forget_cached_data
    compare_all $VOLUME
}

new_life() {
    write_raiftab d1 d2 d3 d4 d5 spare
    start_afresh
    mount_volume -o create,timeout=20
    mkdir $VOLUME/work
    under_load 1 fill
}

fill() {
    sample_bytes ${FILM_MIB}M >$VOLUME/film
    cp --recursive /usr/include/linux/netfilter_ipv4 $VOLUME/headers
}

rebuilt_bytes() { volume_status '.jobs[] | select(.name == "rebuild") | .bytes'; }

lose_a_disk() {
    raifctl pause $VOLUME rebuild
    fail_disk d1
    eventually "the spare has stepped in" has_state d5 catching-up
    assert_equal "whom d5 stands in for" "$(branch_status d5 stands_for)" d1
}

has_rebuilt_some_of_the_film() { (($(rebuilt_bytes) >= 3 << 20)); }

cut_in_mid_rebuild() {
    start_work 3 $VOLUME/work
    raifctl limit $VOLUME 256K rebuild
    raifctl resume $VOLUME
    eventually "the rebuild is under way" has_rebuilt_some_of_the_film
    sync
    cut-power
}

finish_the_rebuild() {
    raifctl limit $VOLUME off
    raifctl wait $VOLUME
    assert_health healthy
}

come_up_again() {
    local disk
    write_raiftab d1 d2 d3 d4 d5 spare
    find_disks
    for disk in d2 d3 d4 d5 d6; do attach_disk $disk; done
    mount_volume
    assert_state d5 catching-up
    assert_at_least "the bytes that the rebuild remembers" "$(rebuilt_bytes)" $((2 << 20))
    compare_all $VOLUME
    under_load 4 finish_the_rebuild
}

add_a_branch() {
    write_raiftab d2 d3 d4 d5 d6
    raifctl reload $VOLUME
    assert_state d6 online
}

drain_another() {
    raifctl drain $VOLUME d2
    write_raiftab d3 d4 d5 d6
    raifctl reload $VOLUME
    assert_layout $VOLUME/film 'default 5 d3,d4,d5,d6'
}

rot_and_scrub() {
    scribble "$(piece_of $VOLUME/film d3)" $((1 << 20)) 512K
    raifctl scrub $VOLUME
    assert_at_least "the repairs of d3" "$(branch_status d3 repairs)" 128
}

lose_a_different_disk() {
    fail_disk d4
    eventually "d4 is missed" has_state d4 failed
}

extract_the_rest() {
    unmount_volume
    detach_disks d4
    raifctl extract $RAIFTAB /tmp/out
    compare_all /tmp/out
}

if ((BOOT == 1)); then
    check "it is filled" new_life
    check "a disk dies, and the spare takes over" under_load 2 lose_a_disk
    check "the power goes in mid-rebuild" cut_in_mid_rebuild
else
    check "the rebuild resumes" come_up_again
    check "a branch is added" under_load 5 add_a_branch
    check "another is drained" under_load 6 drain_another
    check "a scrub repairs rot" under_load 7 rot_and_scrub
    check "a different disk dies" under_load 8 lose_a_different_disk
    check "all is extracted" extract_the_rest
fi
finish
