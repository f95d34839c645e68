#!/usr/bin/env bash
# pjdfstest checks the results and error codes that POSIX asks of each call.
# seconds: 30
# ci: module fuse

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh

# usage: run_pjdfstest CONFIGURATION PASSED SKIPPED [PATTERN]
run_pjdfstest() {
    local status=0
    # pjdfstest miscounts PATH_MAX when its directory's path has 9 bytes, as the volume's has.
    mkdir -p $VOLUME/work
    NO_COLOR=1 pjdfstest -c "$1" -p $VOLUME/work -s /tmp "${@:4}" &>/tmp/report || status=$?
    grep -v ' ok$\| skipped$\|allow_remount' /tmp/report
    assert_equal "the exit status of pjdfstest" $status 0
    assert_contains "the summary" "$(tail -n 1 /tmp/report)" " 0 failed, $3 skipped, $2 passed"
}

configuration=/src/tests/guest/pjdfstest.toml

# It skips the tests that remount, and the one for LINK_MAX, which glibc does not know for RAIF.
writable() {
    new_volume 5
    run_pjdfstest $configuration 384 14
}

# These need a process of their own, because the others leave files open that prevent a remount.
read_only() {
    sed '/^\[settings]/a allow_remount = true' $configuration >/tmp/remounting.toml
    run_pjdfstest /tmp/remounting.toml 13 0 erofs
}

check "on a writable volume" writable
check "on a volume that is remounted read-only" read_only
finish
