#!/usr/bin/env bash
# An allocation that fails gives ENOMEM, and costs no data and no branch.
# seconds: 60
# only: module
# machine: --debug

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# usage: fail_allocations PERCENT
# Only those with the module on the stack, so that the test itself runs undisturbed.
fail_allocations() {
    local kind size start
    read -r _ size _ _ _ start _ < <(grep '^raif ' /proc/modules)
    for kind in /sys/kernel/debug/{failslab,fail_page_alloc}; do
        echo 0 >"$kind/verbose"
        echo N >"$kind/ignore-gfp-wait"
        echo "$start" >"$kind/require-start"
        printf '%#x\n' $((start + size)) >"$kind/require-end"
        echo 4 >"$kind/stacktrace-depth"
        echo -1 >"$kind/times"
        echo "$1" >"$kind/probability"
    done
    echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
}

# Succeeds if the command did, and ends the case if it failed for another reason than memory.
attempt() {
    local message
    message=$(trap - ERR && "$@" 2>&1) && return
    # mount(8) prints the module's own words, where there are some, in place of the errno's.
    [[ $message =~ 'Cannot allocate memory'|'out of memory' ]] || fail "'$*' failed with: $message"
    echo "$*" >>/run/refused
    return 1
}

insist() { eventually "'$*' gets its memory" attempt "$@"; }

use_a_file() {
    local directory=$VOLUME/$1 size=$(($1 * 37 + 1))K
    sample_bytes $size "$1" >/tmp/sample
    insist mkdir -p "$directory"
    insist dd if=/tmp/sample of="$directory/draft" bs=100K conv=fsync
    insist dd if=/tmp/sample of="$directory/draft" bs=5000 count=3 conv=notrunc,fsync
    insist setfattr --name user.note --value "$1" "$directory/draft"
    insist ln --force "$directory/draft" "$directory/file"
    insist rm --force "$directory/draft"
    insist ls "$directory"
    forget_cached_data
    insist cp "$directory/file" /tmp/read
    assert_same_bytes /tmp/read /tmp/sample
}

operations() {
    local number
    new_volume "$1"
    : >/run/refused
    trap 'fail_allocations 0' EXIT
    fail_allocations 2
    for number in {1..15}; do use_a_file "$number"; done
    fail_allocations 0
    assert_at_least "the number of refusals" "$(wc -l </run/refused)" 5
    wait_until_healthy
    remount_without d2
    for number in {1..15}; do assert_sample "$VOLUME/$number/file" $((number * 37 + 1))K "$number"; done
}

mounts() {
    local number
    new_volume 5
    sample_bytes 1M >$VOLUME/file
    unmount_volume
    : >/run/refused
    trap 'fail_allocations 0' EXIT
    for number in {1..30}; do
        fail_allocations 1
        echo $((1 + number / 5)) | tee /sys/kernel/debug/{failslab,fail_page_alloc}/interval >/dev/null
        if attempt mount_volume; then unmount_volume; fi
    done
    fail_allocations 0
    assert_at_least "the number of refusals" "$(wc -l </run/refused)" 5
    mount_volume
    wait_until_healthy
    assert_sample $VOLUME/file 1M
}

for level in 1 5; do check "level $level: operations give ENOMEM or succeed" operations $level; done
check "mounts give ENOMEM or succeed" mounts
finish
