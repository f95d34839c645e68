#!/usr/bin/env bash
# The catalog's cache grows into free memory, and gives it back to a program that needs it.
# seconds: 50
# ci: module
# needs-machine: it fills the memory
# machine: --memory 512M --disks 2 --size 1G

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/faults.sh
. /src/tests/guest/lib/faults.sh

# Their attributes take well over twice the 32 MiB that the cache may always have.
FILES=1400
ATTRIBUTE_BYTES=60000
MEGABYTES=$((FILES * ATTRIBUTE_BYTES >> 20))

# usage: for_each_file PYTHON_STATEMENT
for_each_file() {
    python3 -S -c "import os
for path in (f'$VOLUME/{number}' for number in range($FILES)): $1"
}

# The kernel caches no extended attributes, so each comes from the catalog.
megabytes_for_a_pass() {
    local before
    before=$(sectors_read "${BRANCHES[@]}")
    for_each_file "assert len(os.getxattr(path, 'user.bulk')) == $ATTRIBUTE_BYTES" || return
    echo $((($(sectors_read "${BRANCHES[@]}") - before) >> 11))
}

# Takes all that is available and so many MiB more. A server needs a moment to notice.
overfill_memory() {
    python3 -S -c 'import sys, time
def available():
    return next(int(line.split()[1]) for line in open("/proc/meminfo") if "MemAvailable" in line) >> 10
held = []
for _ in range((available() + int(sys.argv[1])) // 4):
    if sys.argv[2] == "fuse" and available() < 60:
        time.sleep(0.5)
    held.append(b"x" * (4 << 20))' "$1" "$FRONT_END"
}

grows_and_shrinks() {
    new_volume 1
    for_each_file "os.mknod(path); os.setxattr(path, 'user.bulk', bytes($ATTRIBUTE_BYTES))"
    remount_volume
    assert_at_least "the MiB of a cold pass" "$(megabytes_for_a_pass)" $((MEGABYTES - 2))
    assert_at_most "the MiB of the next" "$(megabytes_for_a_pass)" 0
    overfill_memory $((MEGABYTES / 3)) || fail "the program did not get its memory"
    assert_equal "the number of OOM kills" "$(sed -n 's/^oom_kill //p' /proc/vmstat)" 0
    assert_at_least "the MiB of a pass after that" "$(megabytes_for_a_pass)" $((MEGABYTES / 4))
    assert_health healthy
}

check "the cache takes a large catalog, and makes way for a program" grows_and_shrinks
finish
