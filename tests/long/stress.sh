#!/usr/bin/env bash
# The guest's side of scripts/stress.
#
# usage: stress.sh '' SECONDS SEED

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

length=$2 seed=$3
STRESSORS=(access chmod copy-file dentry dir fallocate filename fpunch fsize hdd iomix link open
    readahead rename seek symlink sync-file utime xattr)

is_over() { ((SECONDS >= end)) || [ -e /run/failed ]; }

# usage: repeat NAME COMMAND [ARGUMENT]...
# Runs the command with the number of the turn, until the time is up or anything has failed.
repeat() {
    local turn=0
    until is_over; do
        # As a job, because a command that is tested directly runs without `set -e`.
        turn=$((turn + 1))
        "${@:2}" $turn &>"/run/$1.log" &
        wait $! && continue
        { echo "$1 failed in turn $turn:" && tail -n 15 "/run/$1.log"; } >>/run/failed
    done
    echo "$1: $turn turns" >>/run/turns
}

run_fsx() { fsx -f /src/tests/guest/fsx.toml -N 1000 -S $((seed * 100000 + $2)) -P /tmp "$VOLUME/fsx$1"; }

run_stress_ng() {
    local stressor=${STRESSORS[(seed + $1) % ${#STRESSORS[@]}]}
    stress-ng "--$stressor" 2 --timeout 10 --verify --temp-path $VOLUME \
        --{hdd,iomix,fallocate,readahead,sync-file}-bytes=16M --copy-file-bytes 128M --seek-size 16M \
        --dir-dirs 500 --dentries 500 --open-max 200
}

is_set_aside() { ! has_state "$1" online && ! has_state "$1" catching-up; }

has_caught_up() { is_healthy || [ -e /run/failed ]; }

# One at a time, because that is all that the files tolerate.
lose_a_branch() {
    RANDOM=$((seed * 100000 + $1))
    local disk=${BRANCHES[RANDOM % 4]} harm=fail_disk cure=revive_disk
    ((RANDOM % 3)) || harm=hang_disk cure=heal_disk
    sleep $((RANDOM % 10))
    $harm "$disk"
    # Something for the disk to miss, whatever the others are doing.
    sample_bytes 1M $(($1 % 100)) | dd of=$VOLUME/probe bs=1M conv=fsync status=none
    eventually "$disk is set aside" is_set_aside "$disk"
    sleep $((RANDOM % 10))
    $cure "$disk"
    until has_caught_up; do sleep 1; done
}

checksums() { find $VOLUME -type f -exec cksum {} + | sort; }

# The last character of a name picks the level, which shares out stress-ng's files too.
stress() {
    local level disk expected
    new_volume_from < <(
        branches "${BRANCHES[@]}"
        rule mirror 1 'files *[0-2]' 'branch-ids d1,d3'
        rule fixed 4 'files *[346]' 'stripe-unit 8K'
        rule default 5 'stripe-unit 16K'
    )
    remount_with timeout=15
    end=$((SECONDS + length))
    for level in 1 4 5; do repeat "fsx-$level" run_fsx "$level" & done
    repeat stress-ng run_stress_ng &
    repeat lost-branches lose_a_branch
    wait
    [ ! -e /run/failed ] || fail "$(</run/failed)"

    # Every branch must have caught up so well that it can stand in for any other.
    expected=$(checksums)
    for disk in "${BRANCHES[@]}"; do
        wait_until_healthy
        remount_without "$disk"
        assert_same_lines "the checksums without $disk" "$(checksums)" "$expected"
        attach_disk "$disk"
    done
}

check "fsx and stress-ng for $length seconds, with branches failing and returning" stress
cat /run/turns
finish
