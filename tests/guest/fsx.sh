#!/usr/bin/env bash
# fsx does 20,000 random reads, writes, truncations and mapped accesses, and checks each read.
# In the test machine and without FULL=1, it does a tenth of that at the levels other than 5.
# seconds: 190
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# A small stripe unit makes most operations cross from one member to the next.
unit='stripe-unit 8K'

# usage: run_fsx LEVEL SEED
run_fsx() {
    local operations=20000
    [[ -n $full || -n ${NATIVE:-} || $1 = 5 ]] || operations=2000
    fsx -f /src/tests/guest/fsx.toml -N "$operations" -S "$2" -P /tmp $VOLUME/file
    cp $VOLUME/file /tmp/last-state
}

healthy() {
    local level=$1
    new_volume "$level" "$unit"
    run_fsx "$level" "1$level"
    remount_volume
    assert_same_bytes $VOLUME/file /tmp/last-state
    [ "$level" != 0 ] || return 0
    # Only a read that needs the redundancy shows whether it kept up.
    remount_without d2
    assert_same_bytes $VOLUME/file /tmp/last-state
}

# usage: degraded LEVEL [RULE_LINE]
# The file is there before the disk goes, so that the disk is one of its members.
degraded() {
    new_volume "$1" "$unit" "${@:2}"
    sample_bytes 256K >$VOLUME/file
    remount_without d1
    run_fsx "$1" "2$1"
    remount_volume
    assert_equal "the state of d1" "$(branch_status d1 state)" absent
    [ "$1" = 0 ] || assert_layout $VOLUME/file "default $1 d1,d2,d3,d4"
    assert_same_bytes $VOLUME/file /tmp/last-state
}

# fsx empties its file first, and at these levels that gets a layout without an absent disk. So the
# disk goes once fsx has begun.
loses_a_member() {
    local runner
    new_volume "$1" "$unit"
    run_fsx "$1" "2$1" &
    runner=$!
    until [ -s $VOLUME/file ]; do kill -0 $runner; done
    sync $VOLUME/file
    xfs_io -x -c shutdown /branch/d1
    kill -0 $runner || fail "fsx has ended before the disk went"
    wait $runner
    remount_without d1
    assert_equal "the state of d1" "$(branch_status d1 state)" absent
    assert_layout $VOLUME/file "default $1 d1,d2,d3,d4"
    assert_same_bytes $VOLUME/file /tmp/last-state
}

for level in 0 1 4 5 6 01; do check "level $level: all branches" healthy $level; done
# A level 0 file cannot lose a member, so here the volume loses its leading name branch instead.
check "level 0: degraded" degraded 0 'branch-ids d2,d3,d4'
for level in 1 6 01; do check "level $level: degraded" degraded $level; done
for level in 4 5; do check "level $level: degraded" loses_a_member $level; done
finish
