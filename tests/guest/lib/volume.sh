# shellcheck shell=bash
# The volume under test. Set RAIFTAB and VOLUME for one call to work on another.

RAIFTAB=/etc/raiftab
VOLUME=/mnt/raif

# The machine has a vote only where a test gives it one.
rm -rf /var/lib/raif

# Prints the raiftab sections of the named disks.
branches() {
    local disk
    for disk; do printf 'raif-branch %s\nbranch /branch/%s\n' "$disk" "$disk"; done
}

# usage: rule NAME LEVEL [LINE]...
rule() { printf '%s\n' "raif-rule $1" "raif-level $2" "${@:3}"; }

volume_type() {
    local target type last=''
    while read -r _ target type _; do [ "$target" != "$VOLUME" ] || last=$type; done </proc/mounts
    echo "$last"
}

mount_volume() {
    [ -d "$VOLUME" ] || mkdir -p "$VOLUME"
    mount -t "$(mount_type)" "$@" "$RAIFTAB" "$VOLUME" || return
    # A test of the module must not pass on the fallback.
    assert_equal "the type of the mount" "$(volume_type)" "$(mounted_type)"
}

unmount_volume() { umount "$VOLUME"; }

unmount_all_volumes() { umount --all --types "$RAIF_TYPES"; }

# Whatever is read after this comes from the disks.
remount_with() {
    unmount_volume
    reattach_disks
    mount_volume -o "$1"
}

remount_volume() { remount_with defaults; }

# Remounts with these disks gone.
remount_without() {
    unmount_volume
    detach_disks "$@"
    reattach_disks
    mount_volume
}

# usage: assert_mount_refused PART [MOUNT_ARGUMENT]...
# The mount must fail, say PART and write nothing. All that it said is left in $refusal.
assert_mount_refused() {
    local before
    before=$(branch_contents)
    assert_refused "$1" mount_volume "${@:2}"
    assert_same_lines "what the branches hold" "$(branch_contents)" "$before"
}

start_afresh() {
    unmount_all_volumes
    blank_disks
}

# usage: size_disks MIB...
size_disks() {
    local disk
    start_afresh
    detach_disks "${BRANCHES[@]}"
    for disk in "${BRANCHES[@]}"; do
        mkfs.ext4 -qF -b 4096 "/dev/mapper/$disk" "$1M"
        attach_disk "$disk"
        shift
    done
}

# Makes and mounts a volume on blank disks, from the raiftab on standard input.
new_volume_from() {
    cat >"$RAIFTAB"
    start_afresh
    mount_volume -o create
}

# usage: new_volume LEVEL [RULE_LINE]...
new_volume() { new_volume_from < <(branches "${BRANCHES[@]}" && rule default "$@"); }

# Prints what a jq filter picks from the status.
volume_status() {
    local report
    report=$(trap - ERR && raifctl status --json "$VOLUME") || (($? <= 2)) || fail "raifctl status failed"
    jq --raw-output "$1" <<<"$report"
}

# usage: branch_status LABEL FIELD
branch_status() { volume_status ".branches[] | select(.label == \"$1\") | .$2"; }

is_healthy() { raifctl status "$VOLUME" >/dev/null; }

wait_until_healthy() { eventually "the volume is healthy" is_healthy; }

# usage: assert_health healthy|degraded|unreachable
assert_health() {
    local -A status_for=([healthy]=0 [degraded]=1 [unreachable]=2)
    local report status=0
    report=$(trap - ERR && raifctl status --json "$VOLUME") || status=$?
    assert_equal "the health" "$(jq --raw-output .health <<<"$report")" "$1"
    assert_equal "the exit status of raifctl status" $status "${status_for[$1]}"
}

# usage: file_layout FILE JQ_FILTER
file_layout() { raifctl where --json "$1" | jq --raw-output "$2"; }

# usage: assert_layout FILE 'RULE LEVEL MEMBER,MEMBER...', with the members in alphabetical order
assert_layout() {
    local summary='"\(.rule) \(.level) \([.members[].branch] | sort | join(","))"'
    assert_equal "the rule, level and members of $1" "$(file_layout "$1" "$summary")" "$2"
}
