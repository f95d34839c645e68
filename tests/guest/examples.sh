#!/usr/bin/env bash
# The worked raiftabs of the manual do what their tables say.
# seconds: 25
# ci: fuse
# machine: --disks 5 --size 256M

# shellcheck source=tests/guest/lib/all.sh
. /src/tests/guest/lib/all.sh
# shellcheck source=tests/guest/lib/servers.sh
. /src/tests/guest/lib/servers.sh

section() { sed -n "/^## $1\$/,/^## /p" /src/Documentation/examples.md; }

mount_server() {
    start_nfs_server
    export_by_nfs /branch/d2 no_root_squash,fsid=0
    mount_nfs / /branch/nas 4.2
}

# usage: example TITLE [PREPARATION]
example() {
    local rows file rule level tolerance
    # shellcheck disable=SC2016 # The marks are Markdown's.
    rows=$(section "$1" | sed -n 's/^| `\(.*\)` |/\1/p' | tr -d '|')
    assert_at_least "the rows of the table" "$(wc -l <<<"$rows")" 2
    # shellcheck disable=SC2016 # The backticks are Markdown's.
    section "$1" | sed -n '/^```raiftab/,/^```$/{/^```/!p}' >$RAIFTAB
    start_afresh
    "${2:-true}"
    raifctl lint --strict $RAIFTAB
    mount_volume -o create
    while read -r file rule level tolerance; do
        mkdir -p "$VOLUME/${file%/*}"
        sample_bytes 3M | dd of="$VOLUME/$file" bs=1M conv=fsync status=none
        assert_equal "the rule, level and tolerance of $file" \
            "$(file_layout "$VOLUME/$file" '"\(.rule) \(.level) \(.tolerance)"')" "$rule $level $tolerance"
    done <<<"$rows"
    unmount_volume
    detach_disks d1
    mount_volume -o ro
    while read -r file _ _ tolerance; do
        ((tolerance == 0)) || assert_sample "$VOLUME/$file" 3M
    done <<<"$rows"
}

check "a home media server" example 'A home media server'
check "a workstation" example 'A workstation with an SSD and a disk'
in_machine check "a mirror on a server" example 'A local disk mirrored to a server' mount_server
finish
